package roundel.store

import java.io.FileNotFoundException
import java.nio.charset.StandardCharsets.UTF_8

import scala.util.Try

import com.fasterxml.jackson.databind.JsonNode
import org.apache.commons.io.IOUtils
import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{FileStatus, FileSystem, Path, RawLocalFileSystem}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.roundel.SparkShim

import roundel.util.{closing, Storage}

/**
 * A folder of any Hadoop file system, laid out as docs/store.md says. Nothing in it is renamed, and
 * no two fits write to the same name, so it needs neither locks nor atomic renames.
 */
private[roundel] final class Store(session: SparkSession, url: String) {
  private val location = Storage.parse(url, "the store")

  val conf: Configuration = SparkShim.hadoopConf(session)
  // Hadoop's usual local file system puts a checksum file beside each file, and when the disk is
  // full it leaves both open. Parquet has checksums of its own.
  conf.setIfUnset("fs.file.impl", classOf[RawLocalFileSystem].getName)
  conf.setBoolean("fs.file.impl.disable.cache", true)

  private val fs: FileSystem = attempt(s"open the store $location")(location.getFileSystem(conf))
  private val root = attempt(s"open the store $location")(fs.makeQualified(location))

  val data = new Path(root, "data")
  val runs = new Path(root, "runs")

  /** Nothing if the folder does not exist. */
  def list(folder: Path): Seq[FileStatus] = attempt(s"list $folder") {
    try fs.listStatus(folder).toSeq.sortBy(_.getPath.getName)
    catch { case _: FileNotFoundException => Nil }
  }

  def read(file: Path): String =
    attempt(s"read $file")(closing(fs.open(file))(IOUtils.toString(_, UTF_8)))

  /** Leaves no part of a file that it cannot complete. */
  def write(file: Path, json: JsonNode): Unit = attempt(s"write $file") {
    val stream = fs.create(file, true)
    try closing(stream)(_.write(s"${json.toPrettyString}\n".getBytes(UTF_8)))
    catch {
      case e: Throwable =>
        Try(fs.delete(file, false))
        throw e
    }
  }

  def delete(path: Path): Unit = attempt(s"delete $path")(fs.delete(path, true))

  private def attempt[T](action: => String)(body: => T): T =
    Storage.attempt(action, Store.Remedy)(body)
}

private object Store {
  val Remedy: String = "Check the store's URL, permissions and free space, and Hadoop's settings " +
    "for its file system."
}
