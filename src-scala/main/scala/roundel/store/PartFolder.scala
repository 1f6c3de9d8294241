package roundel.store

import java.io.FileNotFoundException

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.spark.SparkContext
import org.apache.spark.util.SerializableConfiguration

import roundel.{InvalidInputException, RoundelException}
import roundel.cluster.Job
import roundel.progress.StoredPart
import roundel.util.{closing, Storage}

/**
 * The folder of a manifest whose weights lie in parts. The driver looks at their lengths, and only
 * executors at their content.
 */
private[roundel] final class PartFolder(val url: String, configuration: Configuration)
    extends Serializable {
  private val shared = new SerializableConfiguration(configuration)

  def conf: Configuration = shared.value

  def open(): HadoopFiles = new HadoopFiles(conf)

  /** Refuses parts that are missing, or have another length. */
  def checkLengths(parts: Seq[StoredPart]): Unit = Storage.attempt(s"list $url", Store.Remedy) {
    val fs = new Path(url).getFileSystem(conf)
    for ((folder, own) <- parts.groupBy(part => new Path(pathOf(part)).getParent)) {
      val lengths =
        try fs.listStatus(folder).map(file => file.getPath.getName -> file.getLen).toMap
        catch { case _: FileNotFoundException => Map.empty[String, Long] }
      for (part <- own; found = lengths.get(new Path(part.name).getName)) {
        if (found.isEmpty) throw new InvalidInputException(HadoopFiles.missing(pathOf(part)))
        if (found.get != part.bytes) {
          throw new InvalidInputException(
            s"The part ${pathOf(part)} is damaged: it has ${found.get} bytes in place of " +
              s"${part.bytes}.")
        }
      }
    }
  }

  /** Has the executors copy parts into another folder, under the same names. */
  def copy(sc: SparkContext, parts: Seq[StoredPart], to: PartFolder): Unit = {
    checkLengths(parts)
    val moves = parts.map(part => (pathOf(part), to.pathOf(part), part.bytes))
    to.inTasks(sc, moves, "copy the parts of a model") { case (files, (from, target, length)) =>
      files.copy(from, target, length)
    }
    to.checkLengths(parts)
  }

  /** Runs an action for each item on the executors. Throws the first damage that one has met. */
  def inTasks[T](sc: SparkContext, items: Seq[T], description: String)(
      action: (HadoopFiles, T) => Unit): Unit = if (items.nonEmpty) {
    val tasks = sc.parallelize[Any](items.toVector, items.size min PartFolder.MostTasks)
    // Thrown, it would have Spark try the task again in vain.
    val faults = tasks.mapPartitions { own =>
      try {
        closing(open())(files => own.foreach(item => action(files, item.asInstanceOf[T])))
        Iterator.single(Option.empty[String])
      } catch { case e: InvalidInputException => Iterator.single(Option(e.getMessage)) }
    }
    Job.results(faults, description).flatten.foreach(text => throw new InvalidInputException(text))
  }

  /** Whether all parts are there in full. */
  def holds(parts: Seq[StoredPart]): Boolean =
    try {
      checkLengths(parts)
      true
    } catch { case _: InvalidInputException | _: RoundelException => false }

  private def pathOf(part: StoredPart) = s"$url/${part.name}"
}

private object PartFolder {
  private val MostTasks = 1000
}
