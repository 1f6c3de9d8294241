package roundel.fit

import scala.concurrent.duration.FiniteDuration

import org.apache.spark.{SparkEnv, TaskContext, TaskKilledException}
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.roundel.SparkShim
import org.slf4j.LoggerFactory

import roundel.{InvalidInputException, RoundelException}
import roundel.jni.{Abort, Rank}
import roundel.util.{closing, Json, Watcher}

/**
 * What one task of a gang does. It is not a case class, whose `toString` would show the secret.
 *
 * @param driverBindHost the address on which ranks listen in local mode
 * @param memory the budget of each rank, if the user has set one
 */
private final class RankTask(
    plan: Broadcast[Array[Byte]],
    assignment: IndexedSeq[Seq[Int]],
    coordinatorHost: String,
    coordinatorPort: Int,
    driverBindHost: String,
    secret: Array[Byte],
    joinTimeout: FiniteDuration,
    peerTimeout: FiniteDuration,
    memory: Option[Long])
    extends (Iterator[Array[Byte]] => Iterator[RankResult.Wire])
    with Serializable {

  /** Our own failures are returned. Thrown, the first to reach the driver would hide the rest. */
  override def apply(blocks: Iterator[Array[Byte]]): Iterator[RankResult.Wire] = {
    val context = TaskContext.get()
    try Iterator.single(RankResult.success(train(context, blocks)))
    catch {
      case e @ (_: InvalidInputException | _: RoundelException) if !context.isInterrupted() =>
        LoggerFactory.getLogger(getClass).info(s"Rank ${context.partitionId()} failed", e)
        Iterator.single(RankResult.failure(e))
    }
  }

  private def train(context: TaskContext, blocks: Iterator[Array[Byte]]): Array[Byte] =
    closing(new Abort) { abort =>
      // Spark only flags a task that it kills, and native code would ignore an interrupt anyway.
      val name = s"roundel-rank-${context.partitionId()}-watcher"
      closing(new Watcher(name, () => context.isInterrupted(), () => abort.trigger())) { _ =>
        closing(join(context, abort)) { rank =>
          blocks.foreach(rank.add)
          rank.train()
        }
      }
    }

  private def join(context: TaskContext, abort: Abort): Rank =
    try new Rank(plan.value, options(context), secret, abort)
    catch {
      case _: RoundelException | _: InvalidInputException
          if context.attemptNumber() > 0 || context.stageAttemptNumber() > 0 =>
        // The rank is taken. A result would make Spark kill the attempt that has it, and failures
        // would add up until Spark ends the job. So this one idles until the job is over.
        while (!context.isInterrupted()) Thread.sleep(RankTask.IdleMillis)
        throw new TaskKilledException("another attempt holds this rank")
    }

  private def defaultMemory: Long = {
    val runtime = Runtime.getRuntime
    Budget.default(SparkEnv.get.conf, runtime.maxMemory, runtime.availableProcessors)
  }

  /** Ranks that share an executor take its disks in turn. */
  private def spillDirectory(rank: Int): String = {
    val directories = SparkShim.localDirectories
    directories(rank % directories.size).getAbsolutePath
  }

  private def options(context: TaskContext): String = Json.obj(
    "rank" -> context.partitionId(),
    "workers" -> assignment.size,
    "shards" -> assignment(context.partitionId()),
    "threads" -> (context.cpus() max 1),
    "memoryBytes" -> memory.getOrElse(defaultMemory),
    "spillDirectory" -> spillDirectory(context.partitionId()),
    "coordinatorHost" -> coordinatorHost,
    "coordinatorPort" -> coordinatorPort,
    "bindHost" -> (if (SparkShim.executorIsDriver) driverBindHost else SparkShim.executorHost),
    "advertisedHost" -> SparkShim.executorHost,
    "joinTimeoutMillis" -> joinTimeout.toMillis,
    "peerTimeoutMillis" -> peerTimeout.toMillis).toString
}

private object RankTask {
  private val IdleMillis = 100L
}

/** How a rank ended: with a failure, or with the model if it is rank 0. */
private object RankResult {

  /**
   * The failure's class and message, and the model. These are none of our own types, which the
   * driver's scheduler may be unable to load if the jar was added to a running session.
   */
  type Wire = (String, String, Array[Byte])

  def success(model: Array[Byte]): Wire = (null, null, model)

  def failure(e: Throwable): Wire = (e.getClass.getName, e.getMessage, null)

  def read(wire: Wire, rank: Int, workers: Int): Either[Throwable, Option[Array[Byte]]] =
    wire match {
      case (null, _, model) => Right(Option(model))
      case (className, message, _) =>
        val create = Class.forName(className).getConstructor(classOf[String])
        Left(create.newInstance(s"On rank $rank of $workers: $message").asInstanceOf[Throwable])
    }
}
