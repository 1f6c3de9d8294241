package roundel.fit

import java.util.UUID

import org.apache.spark.SparkContext
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.roundel.SparkShim

import roundel.{CancelledException, Settings}
import roundel.data.Feed
import roundel.jni.Library
import roundel.score.ModelFile
import roundel.util.{closing, Watcher}

/**
 * One fit, from the user's query to the model: pack, plan, deal and train.
 *
 * @param data exactly the spec's columns, in their order
 */
private[roundel] final class Fit(
    data: DataFrame,
    spec: String,
    numWorkers: Option[Int],
    progress: Progress) {
  private val session = data.sparkSession
  private val sc: SparkContext = session.sparkContext
  private val cluster = new Cluster(sc.getConf)
  private val slots = new Slots(cluster, () => SparkShim.slots(sc), numWorkers)
  private val limits = new Limits(session)

  /** @param title names the fit in Spark's UI */
  def run(title: String, isCancelled: () => Boolean): ModelFile = cancellable(isCancelled) {
    slots.await(Settings.SlotsTimeout.of(session), progress)
    Job.described(sc, title) {
      tagged(SparkShim.asAction(data, "fit")(packAndTrain()))
    }
  }

  private def packAndTrain(): ModelFile = closing(Neighbours.packing.enter()) { packing =>
    val types = data.schema.map(_.dataType)
    val count = Deal.shardCount(slots.mostWorkers)
    closing(new Shards(Feed.of(data), types, spec, count)) { shards =>
      val profile = shards.profile()
      packing.close()
      train(shards, Library.plan(spec, profile))
    }
  }

  private def train(shards: Shards, plan: Array[Byte]): ModelFile = {
    val summary = PlanSummary.parse(Library.planSummary(plan))
    cluster.checkResultSize(summary.modelBytes)
    val assignment = Deal.assign(summary.shardRows, slots.workers(summary.usefulWorkers))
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
  private def cancellable[T](isCancelled: () => Boolean)(body: => T): T = {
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
