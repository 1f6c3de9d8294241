package roundel.progress

import com.fasterxml.jackson.databind.JsonNode

import roundel.util.Json

/** A file of a large model or checkpoint, by its path from the folder of the manifest. */
private[roundel] final case class StoredPart(name: String, bytes: Long)

private[roundel] object StoredPart {

  /** None for a null. */
  def parse(list: JsonNode): Seq[StoredPart] =
    Json.elements(list).map(json => StoredPart(json.get("name").asText, json.get("bytes").asLong))
}
