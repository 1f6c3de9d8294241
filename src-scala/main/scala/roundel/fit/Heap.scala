package roundel.fit

import org.apache.spark.SparkContext
import org.apache.spark.sql.roundel.SparkShim

import roundel.{InvalidInputException, RoundelException}
import roundel.cluster.Cluster

/**
 * What the JVMs' heaps can hold of a fit. A model is one array on the driver. To score with it, or
 * to start a fit from it, Spark broadcasts it, which takes a serialized copy on each side.
 *
 * @param driver the driver's heap in bytes
 * @param executor an executor's, unless the tasks run in the driver
 */
private[roundel] final class Heap(driver: Long, executor: Option[Long]) extends Serializable {
  import Heap._

  /**
   * Refuses a model that the driver could not hold, save and broadcast.
   *
   * @param origin the bytes of the weights that the fit starts from, which the driver keeps too
   * @return a warning if the executors could not score with it
   */
  def checkModel(model: Long, origin: Long, broadcastsOrigin: Boolean): Option[String] = {
    val size = s"The model will take about ${model >> 20} MiB"
    val other = s"${if (broadcastsOrigin) UseStore else UseAllreduce}. $Shrink"
    if (model > MostFileBytes) {
      throw new InvalidInputException(s"$size, and ${MostFileBytes >> 20} is the limit. $other.")
    }
    shortage(onDriver(model, origin), driver, DriverMemory).foreach { remedy =>
      throw new InvalidInputException(s"$size. To hold it and to score with it $remedy $other.")
    }
    executor.filter(_ => broadcastsOrigin).flatMap(shortage(broadcast(origin), _, ExecutorMemory))
      .foreach { remedy =>
        throw new InvalidInputException(s"$size. To start from given weights $remedy")
      }
    executor.flatMap(shortage(broadcast(model), _, ExecutorMemory))
      .map(remedy => s"$size. To score with it $remedy")
  }

  /** Whether `checkModel` would neither refuse a gang's model nor warn of it. */
  def holds(model: Long, origin: Long): Boolean =
    model <= MostFileBytes && shortage(onDriver(model, origin), driver, DriverMemory).isEmpty &&
      executor.flatMap(shortage(broadcast(model), _, ExecutorMemory)).isEmpty

  /** A task in the driver reads a copy of its own if Spark has moved the broadcast to disk. */
  private def onDriver(model: Long, origin: Long) =
    broadcast(model) + origin + (if (executor.isEmpty) model else 0)

  /** Why a profile of this size cannot be a task's result, if so. Spark copies one several times. */
  def profileFault(bytes: Long): Option[String] = {
    val remedy = executor.fold(shortage(5 * bytes, driver, DriverMemory)) { heap =>
      shortage(2 * bytes, driver, DriverMemory).orElse(shortage(3 * bytes, heap, ExecutorMemory))
    }
    remedy.map { remedy =>
      s"The vocabularies and means of the columns take ${bytes >> 20} MiB. To collect them " +
        s"$remedy Or hash or leave out the columns with the most values."
    }
  }
}

private[roundel] object Heap {
  private val DriverMemory = "spark.driver.memory"
  private val ExecutorMemory = "spark.executor.memory"

  /** What Spark itself needs. */
  private val ReservedBytes = 200L << 20

  /** No heap on which Spark starts is too small for this. */
  private val SmallBytes = 64L << 20

  /** The longest array that a JVM allocates, less room for a model's header and history. */
  private val MostFileBytes = Int.MaxValue - (32L << 20)

  private val UseStore =
    "With the param store, the ranks write a large model there, and it never reaches the driver"
  private val UseAllreduce = s"A parameter server holds it all, so use allreduce. $UseStore"

  private val Shrink =
    "You can also shrink the network with hiddenLayers or network, or with fewer " +
      "features, categories or classes"

  def of(sc: SparkContext): Heap =
    new Heap(Runtime.getRuntime.maxMemory, new Cluster(sc.getConf).executorHeap)

  /** The value and its serialized pieces, each of which G1 rounds up by as much as a quarter. */
  private def broadcast(bytes: Long) = bytes + bytes * 5 / 4

  private def shortage(bytes: Long, heap: Long, setting: String): Option[String] =
    Some(bytes + ReservedBytes).filter(_ > heap && bytes > SmallBytes).map { needed =>
      // Some collectors keep a tenth of the heap to themselves.
      val gibibytes = (needed * 8 / 7 >> 30) + 1
      s"takes a heap of about ${needed >> 20} MiB, and there are ${heap >> 20}. Start Spark with " +
        s"$setting set to ${gibibytes}g or more."
    }

  /** Turns a full heap into an error that names the setting. */
  def onDriver[T](body: => T): T = explained(DriverMemory)(body)

  /** The same in a task, where Spark would end the process, even if that is the driver. */
  def inTask[T](body: => T): T =
    explained(if (SparkShim.executorIsDriver) DriverMemory else ExecutorMemory)(body)

  private def explained[T](setting: String)(body: => T): T =
    try body
    catch {
      case e: OutOfMemoryError =>
        throw new RoundelException(
          s"The fit ran out of the JVM's memory (${e.getMessage}). Start Spark with a larger " +
            s"$setting, or let go of models and cached data that you no longer need.").initCause(e)
    }
}
