package roundel.ml

import java.io.FileNotFoundException
import java.nio.charset.StandardCharsets.UTF_8

import scala.reflect.{classTag, ClassTag}
import scala.util.Try

import com.fasterxml.jackson.core.JsonProcessingException
import com.fasterxml.jackson.databind.JsonNode
import org.apache.hadoop.fs.{ChecksumException, Path}
import org.apache.spark.ml.param.Param
import org.apache.spark.ml.util.MLReader
import org.apache.spark.sql.roundel.SparkShim

import roundel.InvalidInputException
import roundel.score.ModelFile
import roundel.util.{closing, Json}

/**
 * Loads what [[StageWriter]] saved. The file chooses no class and runs no code.
 *
 * @param task what the weights must have been trained for; an estimator has none
 */
private final class StageReader[S <: NeuralParams: ClassTag](
    task: Option[String],
    create: (String, Option[ModelFile]) => S)
    extends MLReader[S] {

  override def load(path: String): S =
    try {
      val metadata = Json.parse(new String(read(path, SavedStage.Metadata), UTF_8))
      check(metadata)
      val stage = create(metadata.path("uid").asText, task.map(weights(path, _)))
      decode(stage, metadata.path("defaultParamMap"))(stage.restoreDefault(_, _))
      decode(stage, metadata.path("paramMap"))(stage.set(_, _))
      stage
    } catch {
      case e @ (_: IllegalArgumentException | _: JsonProcessingException | _: ChecksumException) =>
        throw new InvalidInputException(s"Cannot load $path: ${e.getMessage}").initCause(e)
    }

  private def check(metadata: JsonNode): Unit = {
    val expected = classTag[S].runtimeClass.getName
    val found = metadata.path("class").asText("")
    if (found.isEmpty) refuse(s"${SavedStage.Metadata} names no class.")
    if (found != expected) refuse(s"it holds a $found, not a $expected. Load it with that class.")
    val version = metadata.path("formatVersion").asInt
    if (version < 1) refuse(s"${SavedStage.Metadata} has no formatVersion.")
    if (version > SavedStage.FormatVersion) {
      refuse(
        s"it has format version $version, and this release reads up to " +
          s"${SavedStage.FormatVersion}. Upgrade Roundel.")
    }
  }

  private def weights(path: String, expected: String): ModelFile = {
    val file = new ModelFile(read(path, SavedStage.Weights))
    val found = file.summary.task
    if (found != expected) refuse(s"its weights are for the task '$found', not '$expected'.")
    file
  }

  private def decode(stage: S, values: JsonNode)(take: (Param[Any], Any) => Any): Unit =
    Json.fields(values).foreach { case (name, json) =>
      if (!stage.hasParam(name)) refuse(s"this release has no param '$name'. Upgrade Roundel.")
      val param = stage.getParam(name)
      val value = Try(param.jsonDecode(json.toString)).getOrElse {
        refuse(s"the param '$name' cannot be $json.")
      }
      take(param, value)
    }

  private def read(path: String, name: String): Array[Byte] = {
    val file = new Path(path, name)
    val fs = file.getFileSystem(SparkShim.hadoopConf(sparkSession))
    val size =
      try fs.getFileStatus(file).getLen
      catch { case _: FileNotFoundException => refuse(s"there is no $name.") }
    if (size > StageReader.MaxBytes) refuse(s"$name has $size bytes, and 2 GiB is the limit.")
    val bytes = new Array[Byte](size.toInt)
    closing(fs.open(file))(_.readFully(bytes))
    bytes
  }

  private def refuse(reason: String): Nothing = throw new InvalidInputException(reason)
}

private object StageReader {

  /** The longest array that a JVM allocates. */
  private val MaxBytes = Int.MaxValue - 8

  def estimator[S <: NeuralParams: ClassTag](create: String => S): MLReader[S] =
    new StageReader[S](None, (uid, _) => create(uid))

  def model[S <: NeuralParams: ClassTag](
      task: String,
      create: (String, Option[ModelFile]) => S): MLReader[S] = new StageReader(Some(task), create)
}
