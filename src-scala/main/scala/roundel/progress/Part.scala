package roundel.progress

import com.fasterxml.jackson.databind.JsonNode

import roundel.util.Json

/** A file of a large model or checkpoint, by its path from the folder of the manifest. */
private[roundel] final case class Part(name: String, bytes: Long)

private[roundel] object Part {

  /** None for a null. */
  def parse(list: JsonNode): Seq[Part] =
    Json.elements(list).map(json => Part(json.get("name").asText, json.get("bytes").asLong))
}
