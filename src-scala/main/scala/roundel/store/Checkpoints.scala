package roundel.store

import java.util.concurrent.{ConcurrentHashMap, ConcurrentLinkedQueue}

import scala.concurrent.duration.Duration

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.SparkContext

import roundel.{InvalidInputException, RoundelException}
import roundel.jni.Library
import roundel.progress.{Checkpoint, PlanSummary, Progress}
import roundel.util.Newest

/**
 * The checkpoints of one `runId`, as one fit uses them. Each pair of data and settings has a folder
 * of its own, and each file is written once, under a name that no other fit uses. The ranks
 * write the parts of a large one, which count once the driver has written their manifest.
 *
 * @param fit what makes this fit's names its own
 * @param keep how many checkpoints stay
 */
private[roundel] final class Checkpoints(
    sc: SparkContext,
    store: Store,
    root: Path,
    fit: String,
    keep: Int,
    resumption: Resumption,
    progress: Progress) {
  import Checkpoints._

  private val damaged = ConcurrentHashMap.newKeySet[Path]

  /** Kept for the fit's own thread, as only that may call its listener. */
  private val troubles = new ConcurrentLinkedQueue[String]
  private var isFailing = false

  /** The mark of the checkpoint that the fit went on from, and that of those which it writes. */
  @volatile private var resumedMark = Option.empty[String]
  @volatile private var ownMark = Option(resumption.mark)

  private val writer =
    new Newest[(PlanSummary, Checkpoint)]("roundel-checkpoints", (write _).tupled)

  private def lineages = store.list(root).flatMap(folder => Lineage.parse(folder.getPath.getName))

  private def folderOf(plan: PlanSummary) = new Path(root, Lineage.of(plan).name)

  /** Where the ranks write. */
  def partFolder(plan: PlanSummary): PartFolder =
    new PartFolder(folderOf(plan).toString, store.conf)

  /** Whether its parts are still there. Another fit of the same run may have pruned them. */
  def isWhole(checkpoint: Checkpoint): Boolean =
    checkpoint.parts.isEmpty || new PartFolder(
      checkpoint.folder,
      store.conf).holds(checkpoint.parts)

  /** The numbers of shards into which the same rows may have been cut for another gang. */
  def otherShardCounts(plan: PlanSummary): Seq[Int] = {
    val (own, all) = (Lineage.of(plan), lineages)
    val related = all.filter(l => l.settings == own.settings && l.rows.forall(own.rows.contains))
    if (usable(plan).exists(_.lineage.hasOrderOf(own))) Nil
    else related.map(_.shards).distinct.filter(_ != own.shards)
  }

  /** The `dataKey`s of the same rows in other orders, if the plan cannot do without their order. */
  def otherOrders(plan: PlanSummary): Seq[String] =
    if (!plan.splitsByPosition || exist(plan)) Nil
    else lineages.filter(l => l.rows.contains(plan.rowsKey) && l.data != plan.dataKey).map(_.data)

  def nonEmpty: Boolean = lineages.nonEmpty

  /** Whether there is one of the plan's settings and rows, perhaps in other shards or another order. */
  def mayResume(plan: PlanSummary): Boolean = {
    def isReordered(other: Lineage) = other.settings == plan.settingsKey &&
      other.rows.contains(plan.rowsKey) && other.data != plan.dataKey
    usable(plan).nonEmpty || otherShardCounts(plan).nonEmpty ||
    plan.splitsByPosition && lineages.exists(isReordered)
  }

  /** Whether there is one of the plan's rows in the plan's order. */
  def exist(plan: PlanSummary): Boolean =
    usable(plan).exists(_.lineage.hasOrderOf(Lineage.of(plan)))

  /** Those of the same settings and rows. */
  private def entriesFor(plan: PlanSummary): Seq[Entry] = {
    val own = Lineage.of(plan)
    def isReordered(other: Lineage) =
      other.settings == own.settings && other.rows == own.rows && !plan.splitsByPosition
    lineages.filter(other => other.hasOrderOf(own) || isReordered(other)).flatMap { lineage =>
      store.list(new Path(root, lineage.name)).flatMap(Entry.parse(lineage, _))
    }
  }

  private def usable(plan: PlanSummary): Seq[Entry] = {
    val entries = entriesFor(plan)
    entries.filter(entry => !resumption.isExact || isAsFresh(entry, entries, plan))
  }

  /** Whether this fit would have come to the same checkpoint by itself. */
  private def isAsFresh(entry: Entry, all: Seq[Entry], plan: PlanSummary) = {
    // The first release set no marks. It kept the checkpoints of each `epochs` that a run had.
    def wasNeverExtended = all.filter(_.lineage == entry.lineage).forall(_.epochs == plan.epochs)
    entry.epochs == plan.epochs &&
    (entry.mark.contains(resumption.mark) || entry.lineage.rows.isEmpty && wasNeverExtended)
  }

  /** The newest good checkpoint that the plan can go on from. Says why it passes over others. */
  def latest(plan: PlanSummary, planBytes: Array[Byte]): Option[Checkpoint] = {
    val (own, entries) = (Lineage.of(plan), usable(plan))
    if (entries.isEmpty) explainOthers(plan)
    // A schedule spans the epochs, so a fit of as many is the one that this would have been.
    val found = entries.sortBy(e => (e.epochs != plan.epochs, -e.step, !e.lineage.hasOrderOf(own)))
      .iterator.map(entry => entry -> open(entry, plan))
      .collectFirst { case (entry, Some(checkpoint)) => entry -> checkpoint }
    resumedMark = found.flatMap(_._1.mark)
    ownMark = Some(resumption.mark).filter(_ => found.forall(f => isAsFresh(f._1, entries, plan)))

    found.map { case (entry, checkpoint) =>
      if (entry.epochs != plan.epochs && plan.scheduleSpansEpochs) {
        progress.warn(
          s"the first ${Progress.count(checkpoint.step, "step")} followed the learning rate " +
            s"schedule for epochs=${entry.epochs}, and the rest follow that for " +
            s"epochs=${plan.epochs}, so the model differs from a fresh fit's. For that, use " +
            "another runId.")
      }
      if (entry.lineage.hasOrderOf(own)) checkpoint else reordered(checkpoint, planBytes)
    }
  }

  private def reordered(checkpoint: Checkpoint, planBytes: Array[Byte]) = {
    val effect =
      if (checkpoint.atEpochEnd) ""
      else s", so epoch ${checkpoint.epoch + 1} uses some of them twice and others not at all"
    progress.note(s"the rows are those of the checkpoint, in another order$effect")
    new Checkpoint(Library.checkpointReordered(checkpoint.bytes, planBytes), checkpoint.folder)
  }

  private def explainOthers(plan: PlanSummary): Unit = {
    val own = Lineage.of(plan)
    val others = lineages.filterNot(_.hasOrderOf(own))
    // The data comes first, as the settings that are left to Roundel follow from it.
    val difference =
      if (entriesFor(plan).nonEmpty) {
        Some(
          "other epochs, workers or devices, and a fit with a param map must give what a fresh " +
            "one would. To go on from them, set exactResume to false")
      } else if (others.isEmpty) None
      else if (others.exists(o =>
          o.data == own.data || o.rows == own.rows && !plan.splitsByPosition)) {
        Some("other settings (any but epochs, device and the number of workers count)")
      } else if (others.exists(_.rows == own.rows)) {
        Some(
          "other settings, or of the same rows in another order, from which validationFraction " +
            "would hold out rows that were trained on. validationIndicatorCol would not. The " +
            "folds of a fit that stops by itself count as a validationFraction")
      } else Some("other data (other rows or columns)")
    difference.foreach(text =>
      progress.note(s"not resuming: the checkpoints in $root are of $text"))
  }

  private def open(entry: Entry, plan: PlanSummary): Option[Checkpoint] = {
    val file = entry.status.getPath
    def passOver(reason: String) = {
      progress.note(s"passing over the checkpoint $file: ${reason.stripSuffix(".")}")
      None
    }
    try {
      val checkpoint = read(entry, plan)
      if (!checkpoint.isBeyond(plan.epochs)) Some(verified(checkpoint))
      else passOver(s"it is at ${checkpoint.place}, and epochs is only ${plan.epochs}")
    } catch {
      case e @ (_: InvalidInputException | _: RoundelException) if Store.isDamage(e) =>
        damaged.add(file)
        passOver(e.getMessage)
    }
  }

  private def read(entry: Entry, plan: PlanSummary): Checkpoint = {
    def refuse(reason: String) = throw new InvalidInputException(reason)
    val length = entry.status.getLen
    if (length != entry.bytes)
      refuse(s"it is damaged, with $length bytes in place of ${entry.bytes}")
    val most = (Checkpoint.bytesOf(plan) + SpareBytes) min Int.MaxValue - 8L
    if (length > most) refuse(s"it has $length bytes, and one of this network has at most $most")
    val checkpoint =
      new Checkpoint(store.readBytes(entry.status), entry.status.getPath.getParent.toString)
    if (!checkpoint.isOf(entry.lineage.data, plan.settingsKey)) {
      refuse("it is of other data or other settings")
    }
    checkpoint
  }

  private def verified(checkpoint: Checkpoint): Checkpoint = {
    if (checkpoint.parts.nonEmpty) {
      val (url, manifest) = (checkpoint.folder, sc.broadcast(checkpoint.bytes))
      val folder = new PartFolder(url, store.conf)
      folder.checkLengths(checkpoint.parts)
      folder.inTasks(sc, checkpoint.parts.indices, "verify a checkpoint") { (files, nth) =>
        Library.checkpointVerify(manifest.value, url, files, nth)
      }
    }
    checkpoint
  }

  /** Returns at once. While the store is busy with one checkpoint, only the newest waits. */
  def save(plan: PlanSummary, checkpoint: Checkpoint): Unit = {
    writer.offer(plan -> checkpoint)
    report()
  }

  private def write(plan: PlanSummary, checkpoint: Checkpoint): Unit =
    try {
      val name = Entry.name(checkpoint.step, plan.epochs, checkpoint.bytes.length, ownMark, fit)
      partFolder(plan).checkLengths(checkpoint.parts)
      store.writeDurably(new Path(folderOf(plan), name), checkpoint.bytes)
      prune(plan, checkpoint.step)
      isFailing = false
    } catch {
      case e @ (_: InvalidInputException | _: RoundelException) =>
        if (!isFailing) troubles.add(s"the store may lack the latest checkpoints. ${e.getMessage}")
        isFailing = true
    }

  /** Deletes only what a checkpoint that is now complete stands in for. */
  private def prune(plan: PlanSummary, step: Long): Unit = {
    val (bad, good) = entriesFor(plan).filter(_.epochs == plan.epochs).partition { entry =>
      damaged.contains(entry.status.getPath) || entry.status.getLen != entry.bytes
    }
    val replaced = good.filter(_.mark.forall(m => m == resumption.mark || resumedMark.contains(m)))
    val outdated = replaced.filter(_.step < step).sortBy(-_.step).drop(keep - 1)
    // Another fit may still be writing one of the same step.
    val spent =
      bad.filter(e => e.step < step || e.step == step && damaged.contains(e.status.getPath))
    (outdated ++ spent).foreach(entry => store.delete(entry.status.getPath))
    val folders = folderOf(plan) +: (outdated ++ spent).map(_.status.getPath.getParent)
    folders.distinct.foreach(pruneParts(_, plan, step))
  }

  /** Parts of earlier steps that no manifest lists: it was pruned, or never written. */
  private def pruneParts(folder: Path, plan: PlanSummary, step: Long): Unit = {
    val all = store.list(folder)
    val earlier = all.map(_.getPath).map(path => path -> path.getName).collect {
      case (path, PartsName(at, epochs)) if at.toLong < step && epochs.toLong == plan.epochs =>
        path -> at.toLong
    }
    for ((path, at) <- earlier) {
      val manifests = all.flatMap(Entry.parse(Lineage.of(plan), _))
        .filter(e => e.step == at && e.epochs == plan.epochs && e.status.getLen <= SpareBytes)
      def lists(entry: Entry) =
        try new Checkpoint(store.readBytes(entry.status)).parts
            .exists(_.name.startsWith(s"${path.getName}/"))
        catch { case _: InvalidInputException => false }
      if (!manifests.exists(lists)) store.delete(path)
    }
  }

  private def report(): Unit =
    Iterator.continually(troubles.poll()).takeWhile(_ != null).foreach(progress.warn)

  /** Returns when the last checkpoint is in the store, or the time is up. */
  def flush(timeout: Duration): Unit = {
    if (!writer.await(timeout)) progress.warn("the store has yet to take the last checkpoint")
    report()
  }
}

private object Checkpoints {

  /** Room for the history and the sums of the metrics. */
  private val SpareBytes = 64L << 20

  /** A folder of parts, as the ranks name it. */
  private val PartsName = """parts-step-(\d{1,18})-epochs-(\d{1,18})-.+""".r

  /** The name of a folder. Those of the first release lack `rows`. */
  private final case class Lineage(
      settings: String,
      data: String,
      shards: Int,
      rows: Option[String]) {
    def name: String = s"$settings-$data-$shards${rows.fold("")("-" + _)}"

    def hasOrderOf(other: Lineage): Boolean = copy(rows = other.rows) == other
  }

  private object Lineage {
    private val Name = """(\p{XDigit}+)-(\p{XDigit}+)-([1-9]\d{0,5})(?:-(\p{XDigit}+))?""".r

    def of(plan: PlanSummary): Lineage =
      Lineage(plan.settingsKey, plan.dataKey, plan.shardRows.size, Some(plan.rowsKey))

    def parse(name: String): Option[Lineage] =
      Some(name).collect { case Name(settings, data, shards, rows) =>
        Lineage(settings, data, shards.toInt, Option(rows))
      }
  }

  /**
   * A file, with what its name says: one that was cut short shows without being read.
   *
   * @param mark that of its fit, unless that went on from a fit of other epochs or another mark
   */
  private final case class Entry(
      lineage: Lineage,
      status: FileStatus,
      step: Long,
      epochs: Long,
      bytes: Long,
      mark: Option[String])

  private object Entry {
    private val Name =
      """step-(\d{1,18})-epochs-(\d{1,18})-bytes-(\d{1,18})-(?:on-(\w+)-)?.+\.ckpt""".r

    def name(step: Long, epochs: Int, bytes: Int, mark: Option[String], fit: String): String =
      s"step-$step-epochs-$epochs-bytes-$bytes-${mark.fold("")(m => s"on-$m-")}$fit.ckpt"

    def parse(lineage: Lineage, status: FileStatus): Option[Entry] =
      Some(status.getPath.getName).collect { case Name(step, epochs, bytes, mark) =>
        Entry(lineage, status, step.toLong, epochs.toLong, bytes.toLong, Option(mark))
      }
  }
}
