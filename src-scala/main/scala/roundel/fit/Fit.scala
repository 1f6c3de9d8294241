package roundel.fit

import java.util.UUID

import org.apache.spark.SparkContext
import org.apache.spark.sql.{DataFrame, SparkSession}
import org.apache.spark.sql.catalyst.expressions.NamedExpression
import org.apache.spark.sql.catalyst.plans.logical.Project
import org.apache.spark.sql.roundel.SparkShim

import roundel.{CancelledException, InvalidInputException, Settings}
import roundel.data.{Columns, Feed, Role}
import roundel.jni.Library
import roundel.parquet.{Listing, ParquetTable}
import roundel.score.ModelFile
import roundel.store.{Query, Run}
import roundel.util.{closing, Watcher}

/**
 * One fit, from the user's query or files to the model: pack, plan, deal and train.
 *
 * @param title names the fit in Spark's UI
 * @param roles the spec's columns, in their order
 * @param run what the fit does in a store, if it has one
 */
private[roundel] final class Fit(
    session: SparkSession,
    title: String,
    roles: Seq[(String, Role)],
    numWorkers: Option[Int],
    run: Option[Run],
    progress: Progress,
    isCancelled: () => Boolean) {
  private val sc: SparkContext = session.sparkContext
  private val cluster = new Cluster(sc.getConf)
  private val slots = new Slots(cluster, () => SparkShim.slots(sc), numWorkers)
  private val limits = new Limits(session)

  /** @param inputs the column of the source for each role */
  def onQuery(source: DataFrame, inputs: Seq[NamedExpression], spec: String): ModelFile =
    run.fold {
      val data = SparkShim.dataFrame(session, Project(inputs, SparkShim.analyzed(source)))
      execute(data, "fit") {
        val count = Deal.shardCount(slots.mostWorkers)
        val types = data.schema.map(_.dataType)
        spec -> new ShuffledShards(Feed.of(data), types, spec, count)
      }
    } { run =>
      val query = Query(source, inputs, roles.map(_._2))
      execute(query.data, "fit") {
        val table = ParquetTable(session, run.prepare(query.data), query.roles)
        spec -> new ParquetShards(sc, table, spec, numWorkers, run.title)
      }
    }

  /** @param specOf makes the spec, once the files have shown their columns */
  def onParquet(path: String, specOf: Columns => String): ModelFile =
    execute(session.emptyDataFrame, "fitOnParquet") {
      val files = Listing(session, path)
      run.foreach(_.reads(path))
      val table = ParquetTable(session, files, roles)
      val spec = specOf(table.columns)
      spec -> new ParquetShards(sc, table, spec, numWorkers, _.toString)
    }

  /** Trains on the shards that `open` gives with their spec, as an action on `data`. */
  private def execute(data: DataFrame, action: String)(open: => (String, Shards)): ModelFile =
    logged {
      cancellable {
        run.foreach(_.begin())
        slots.await(Settings.SlotsTimeout.of(session), progress)
        Job.described(sc, s"$title.$action") {
          tagged(SparkShim.asAction(data, action)(packAndTrain(open)))
        }
      }
    }

  private def packAndTrain(open: => (String, Shards)): ModelFile =
    closing(Neighbours.packing.enter()) { packing =>
      val (spec, shards) = open
      try {
        val profile = shards.profile()
        packing.close()
        train(shards, Library.plan(spec, profile))
      } catch { case e: InvalidInputException => throw shards.locate(e) }
      finally shards.close()
    }

  private def train(shards: Shards, plan: Array[Byte]): ModelFile = {
    val summary = PlanSummary.parse(Library.planSummary(plan))
    cluster.checkResultSize(summary.modelBytes)
    val assignment = shards.assign(summary.shardRows, slots.workers(summary.usefulWorkers))
    progress.begin(summary, assignment.size)

    val blocks = shards.ofRanks(assignment)
    val shared = sc.broadcast(plan)
    val gang = new Gang(blocks, assignment, shared, cluster, limits, progress)
    val model =
      try new ModelFile(gang.train())
      finally if (!sc.isStopped) shared.destroy()
    progress.end(model.summary.history, model.summary.bestEpoch)
    model
  }

  /** Ends the run outside `cancellable`, whose interrupt would cut the tidying short. */
  private def logged(body: => ModelFile): ModelFile = {
    val outcome =
      try Right(body)
      catch { case e: Throwable => Left(e) }
    run.foreach(_.end(outcome))
    outcome.fold(throw _, identity)
  }

  /** Leaves no job behind, not even those that adaptive execution starts for the user's query. */
  private def tagged[T](body: => T): T = {
    val tag = s"roundel-${UUID.randomUUID}"
    sc.addJobTag(tag)
    try body
    finally {
      sc.removeJobTag(tag)
      if (!sc.isStopped) sc.cancelJobsWithTag(tag)
    }
  }

  /** Turns a cancellation into an interrupt, to which every wait of a fit already answers. */
  private def cancellable[T](body: => T): T = {
    def cancelled = new CancelledException("The fit was cancelled.")
    if (isCancelled()) throw cancelled
    val caller = Thread.currentThread
    val watcher = new Watcher("roundel-fit-watcher", isCancelled, () => caller.interrupt())
    try body
    finally {
      watcher.close()
      if (watcher.hasActed) {
        // The interrupt is ours, so neither it nor what it caused is the caller's business.
        Thread.interrupted()
        throw cancelled
      }
    }
  }
}
