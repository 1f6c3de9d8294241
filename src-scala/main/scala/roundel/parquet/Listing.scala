package roundel.parquet

import scala.util.Try

import org.apache.hadoop.fs.{FileStatus, FileSystem, Path}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.roundel.{FileShim, SparkShim}
import org.apache.spark.sql.roundel.FileShim.Listed

import roundel.InvalidInputException
import roundel.util.Storage

/** Finds the files that a path stands for: a file, a folder or a glob. */
private[roundel] object Listing {

  /** Tables with such a log hold files that are deleted or not yet committed. */
  private val TableLogs = Seq("_delta_log", "_spark_metadata", ".hoodie")

  def apply(session: SparkSession, url: String): Seq[Listed] = {
    val path = Storage.parse(url, "the Parquet files")
    val remedy = "Check the path, its permissions and Hadoop's settings for its file system."
    val files = Storage.attempt(s"list the files at $path", remedy) {
      val fs = path.getFileSystem(SparkShim.hadoopConf(session))
      val qualified = fs.makeQualified(path)
      val found = roots(fs, qualified)
      // Whoever names one file means that file, whatever table it belongs to.
      val isOneFile = found.exists(root => root.isFile && root.getPath == qualified)
      val above = possibleTables(found.map(r => if (r.isFile) r.getPath.getParent else r.getPath))
      if (!isOneFile) refuseTables(fs, above)
      val listed = FileShim.listTable(session, found.map(_.getPath))
      val below = possibleTables(listed.map(_.status.getPath.getParent)).diff(above)
      refuseTables(fs, below)
      listed
    }
    if (files.isEmpty) {
      throw new InvalidInputException(
        s"There is no data at $path. Files of no length, and those whose names start with _ or " +
          "a dot, are passed over.")
    }
    files.sortBy(_.status.getPath.toString)
  }

  private def roots(fs: FileSystem, path: Path): Seq[FileStatus] = {
    val found =
      if (fs.exists(path)) Seq(fs.getFileStatus(path))
      else Option(fs.globStatus(path)).toSeq.flatMap(_.toSeq).filterNot(isHiddenMatch(path, _))
    if (found.isEmpty) throw new InvalidInputException(s"The path $path does not exist.")
    found
  }

  /** Whether a wildcard has matched a name that a listing would pass over, such as _temporary. */
  private def isHiddenMatch(glob: Path, found: FileStatus): Boolean = {
    val written = lineage(glob).map(_.getName).toSet
    lineage(found.getPath).map(_.getName).exists { name =>
      !written(name) && (name.startsWith(".") || name.startsWith("_") && !name.contains("="))
    }
  }

  /** These folders and all above them, but for partitions, which may be very many. */
  private def possibleTables(folders: Seq[Path]): Seq[Path] =
    folders.distinct.flatMap(lineage).distinct.filterNot(_.getName.contains("="))

  private def refuseTables(fs: FileSystem, candidates: Seq[Path]): Unit = {
    // The user need not be allowed to look into the folders above the data.
    for (folder <- candidates; log <- TableLogs
      if Try(fs.exists(new Path(folder, log))).getOrElse(false)) {
      throw new InvalidInputException(
        s"$folder is a table in which only $log says which files count. Read it with Spark, " +
          "and pass the DataFrame to fit.")
    }
  }

  private def lineage(path: Path): Seq[Path] =
    Iterator.iterate(path)(_.getParent).takeWhile(_ != null).toList
}
