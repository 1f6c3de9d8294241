package roundel.ml

import java.io.IOException
import java.nio.charset.StandardCharsets.UTF_8
import java.util.UUID

import com.fasterxml.jackson.databind.JsonNode
import org.apache.hadoop.fs.{FileSystem, Path}
import org.apache.spark.ml.param.{Param, Params}
import org.apache.spark.ml.util.MLWriter
import org.apache.spark.sql.roundel.SparkShim

import roundel.score.ModelFile
import roundel.util.{closing, Json}

/** The layout of a saved stage, described in docs/formats.md. */
private object SavedStage {
  val FormatVersion = 1
  val Metadata = "metadata/part-00000"
  val Weights = "model.safetensors"

  /** An object with each param of the stage that has a value. */
  def encode(stage: Params)(value: Param[Any] => Option[Any]): JsonNode = {
    val params = stage.params.toSeq.map(_.asInstanceOf[Param[Any]])
    Json.obj(params.map(p => p.name -> value(p).map(v => Json.parse(p.jsonEncode(v)))): _*)
  }
}

/** Saves a stage from the driver, without a job. */
private final class StageWriter(stage: NeuralParams, model: Option[ModelFile]) extends MLWriter {

  /** Unlike Spark's own, this keeps what is at the path until its replacement is complete. */
  override def save(path: String): Unit = {
    val fs = fileSystem(path)
    val target = fs.makeQualified(new Path(path))
    val replaces = fs.exists(target)
    if (replaces && !shouldOverwrite) {
      throw new IOException(s"Path $path already exists. To replace it, use write.overwrite().")
    }

    // Hadoop and Spark pass over names that start with a dot.
    val id = UUID.randomUUID
    def sibling(purpose: String) = new Path(target.getParent, s".roundel-$id.$purpose")
    val (fresh, old) = (sibling("new"), sibling("old"))
    try {
      saveImpl(fresh.toString)
      if (replaces) rename(fs, target, old)
      try rename(fs, fresh, target)
      catch {
        case e: IOException if replaces =>
          if (fs.rename(old, target)) throw e
          throw new IOException(s"Cannot replace $target. What was there is now at $old.", e)
      }
      if (replaces) fs.delete(old, true)
    } finally fs.delete(fresh, true)
  }

  override protected def saveImpl(path: String): Unit = {
    val fs = fileSystem(path)
    def write(name: String, bytes: Array[Byte]) =
      closing(fs.create(new Path(path, name)))(_.write(bytes))
    model.foreach(file => write(SavedStage.Weights, file.bytes))
    write(SavedStage.Metadata, s"$metadata\n".getBytes(UTF_8))
  }

  private def metadata = Json.obj(
    "class" -> stage.getClass.getName,
    "timestamp" -> System.currentTimeMillis,
    "sparkVersion" -> sparkSession.version,
    "uid" -> stage.uid,
    "paramMap" -> SavedStage.encode(stage)(stage.get(_)),
    "defaultParamMap" -> SavedStage.encode(stage)(stage.getDefault(_)),
    "formatVersion" -> SavedStage.FormatVersion)

  private def fileSystem(path: String) =
    new Path(path).getFileSystem(SparkShim.hadoopConf(sparkSession))

  private def rename(fs: FileSystem, from: Path, to: Path): Unit =
    if (!fs.rename(from, to)) throw new IOException(s"Cannot rename $from to $to.")
}
