package roundel.store

import java.time.Instant

import scala.util.Try

import com.fasterxml.jackson.databind.JsonNode

import roundel.util.Json

/** One file of prepared data. */
private[store] final case class Part(name: String, length: Long)

/** The file that is written last, and says that a folder of prepared data is complete. */
private[store] object Manifest {

  /** Readers of Parquet pass over names that start with an underscore. */
  val Name = "_manifest.json"

  val FormatVersion = 1

  def of(key: String, parts: Seq[Part]): JsonNode = Json.obj(
    "formatVersion" -> FormatVersion,
    "key" -> key,
    "created" -> Instant.now.toString,
    "files" -> parts.map(part => Json.obj("name" -> part.name, "length" -> part.length)))

  /** Nothing if the text is cut short, is of another version or is for other data. */
  def parts(text: String, key: String): Option[Seq[Part]] = Try(Json.parse(text)).toOption
    .filter(json => json.path("formatVersion").asInt == FormatVersion)
    .filter(json => json.path("key").asText == key)
    .map(json => Json.elements(json.path("files")))
    .filter(_.nonEmpty)
    .map(_.map(file => Part(file.path("name").asText, file.path("length").asLong)))
}
