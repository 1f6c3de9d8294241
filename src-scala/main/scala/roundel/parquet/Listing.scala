package roundel.parquet

import org.apache.hadoop.fs.{FileSystem, Path}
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
      FileShim.listTable(session, roots(fs, fs.makeQualified(path)))
    }
    if (files.isEmpty) {
      throw new InvalidInputException(
        s"There is no data at $path. Files of no length, and those whose names start with _ or " +
          "a dot, are passed over.")
    }
    files.sortBy(_.status.getPath.toString)
  }

  private def roots(fs: FileSystem, path: Path): Seq[Path] = {
    val found =
      if (fs.exists(path)) Seq(fs.getFileStatus(path))
      else Option(fs.globStatus(path)).toSeq.flatMap(_.toSeq)
    if (found.isEmpty) throw new InvalidInputException(s"The path $path does not exist.")

    for (root <- found if root.isDirectory; log <- TableLogs) {
      if (fs.exists(new Path(root.getPath, log))) {
        throw new InvalidInputException(
          s"${root.getPath} is a table in which only $log says which files count. Read it with " +
            "Spark, and pass the DataFrame to fit.")
      }
    }
    found.map(_.getPath)
  }
}
