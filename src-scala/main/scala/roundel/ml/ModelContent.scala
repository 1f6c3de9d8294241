package roundel.ml

import com.fasterxml.jackson.databind.JsonNode

import roundel.score.ModelFile
import roundel.util.Json

/** The outline of a model: its manifest without the encodings, and the shapes of its weights. */
private[ml] final class ModelContent(file: ModelFile) {
  private val content = Json.parse(file.outline)

  val manifest: JsonNode = content.get("manifest")

  val nodes: IndexedSeq[JsonNode] = Json.elements(manifest.get("network").get("nodes"))

  /** Of a row of each node. */
  val shapes: IndexedSeq[Seq[Int]] = Json.elements(content.get("shapes")).map(integers)

  /** By node and name: the place of each tensor among all, and its size. */
  private val tensors = Json.elements(content.get("tensors")).zipWithIndex.map { case (json, nth) =>
    val (node, name) = json.get("name").asText.span(_ != '.')
    (node.toInt, name.tail, nth, Json.elements(json.get("shape")).map(_.asLong).product)
  }.groupBy(_._1)

  /** The node whose weights this one uses: itself, unless it shares. */
  def owner(node: Int): Int = if (nodes(node).hasNonNull("shares")) {
    owner(nodes(node).get("shares").asInt)
  } else node

  /** The number of values in each weight that a node owns, by its name. */
  def sizes(node: Int): Map[String, Long] =
    tensors.getOrElse(node, Nil).map { case (_, name, _, size) => name -> size }.toMap

  /** The place of one of those among all tensors. */
  def position(node: Int, name: String): Int =
    tensors(node).collectFirst { case (_, `name`, nth, _) => nth }.get

  def inputs(node: Int): Seq[Int] = integers(nodes(node).path("inputs"))

  private def integers(list: JsonNode) = Json.elements(list).map(_.asInt)
}
