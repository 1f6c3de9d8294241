package roundel

import scala.concurrent.duration._

import org.apache.spark.SparkConf
import org.apache.spark.sql.SparkSession

import roundel.jni.NativeLoader

/** Every setting under `spark.roundel.`. */
object Settings {
  sealed class Setting(val key: String, val default: String, val doc: String)

  /** A time in Spark's notation, such as "90s" or "5min". A bare number counts seconds. */
  final class Timeout private[Settings] (key: String, default: String, doc: String)
      extends Setting(key, default, doc) {

    def of(session: SparkSession): FiniteDuration = {
      val text = session.conf.get(key, default).trim
      val withUnit = if (text.forall(_.isDigit)) text + "s" else text
      val millis =
        try new SparkConf(false).set(key, withUnit).getTimeAsMs(key)
        catch { case _: IllegalArgumentException => 0L }
      if (millis <= 0) {
        throw new InvalidInputException(s"$key is '$text'. Set it to a time such as 90s or 5min.")
      }
      millis.millis
    }
  }

  /** A size in Spark's notation, such as "512m" or "2g". A bare number counts MiB. */
  final class Memory private[Settings] (key: String, doc: String) extends Setting(key, "", doc) {

    /** In bytes, if it is set. */
    def of(session: SparkSession): Option[Long] = session.conf.getOption(key).map { text =>
      val mebibytes =
        try new SparkConf(false).set(key, text).getSizeAsMb(key)
        catch { case _: IllegalArgumentException => 0L }
      if (mebibytes <= 0 || mebibytes > (Long.MaxValue >> 20)) {
        throw new InvalidInputException(s"$key is '$text'. Set it to a size such as 512m or 2g.")
      }
      mebibytes << 20
    }
  }

  val WorkerMemory = new Memory(
    "spark.roundel.worker.memory",
    "The memory outside the heap that each worker may take for its network and its rows. Rows " +
      "beyond it spill to Spark's local directories. If unset, an executor's slots share half " +
      "of its memory overhead on YARN and Kubernetes or where that is set, and otherwise as " +
      "much as its heap, with at least 256m each.")

  val SlotsTimeout = new Timeout(
    "spark.roundel.slots.timeout",
    "2min",
    "How long a fit waits, before it reads any data, for enough executors to register. It does " +
      "not wait under dynamic allocation, or if the cluster can never have enough.")

  val StartTimeout = new Timeout(
    "spark.roundel.gang.startTimeout",
    "5min",
    "How long a fit waits for all its ranks to be scheduled and to meet. Time in which another " +
      "fit of the same driver holds slots is not counted.")

  val PeerTimeout = new Timeout(
    "spark.roundel.gang.peerTimeout",
    "10min",
    "How long a rank waits for a silent peer. It must cover the time that the slowest rank takes " +
      "to load its shards.")

  val NativeDirectory = new Setting(
    NativeLoader.DIRECTORY_SETTING,
    "java.io.tmpdir",
    "The folder into which the driver and each executor unpack the native library, for hosts " +
      "whose temp folder is read-only or noexec. Set it before Spark starts, or as a system " +
      "property.")

  val all: Seq[Setting] =
    Seq(WorkerMemory, SlotsTimeout, StartTimeout, PeerTimeout, NativeDirectory)
}
