package roundel.nn

import scala.collection.mutable

import com.fasterxml.jackson.databind.JsonNode

import roundel.jni.Library
import roundel.util.Json

/** A network without weights, checked as far as it can be without data. */
final class Network private (json: String) extends Serializable {

  /** The form that the `network` param holds, described in docs/formats.md. */
  def toJson: String = json

  /**
   * The columns that the network reads, as features and categories. A category is a column that
   * feeds an embedding whose size is left to the vocabulary.
   */
  private[roundel] def columns: (Seq[String], Seq[String]) = {
    val nodes = Json.elements(Json.parse(json).path("nodes"))
    def is(op: String)(node: JsonNode) = node.path("op").asText == op
    def column(input: JsonNode) = input.path("column").asText
    val categories = nodes
      .filter(node => is("embedding")(node) && !node.hasNonNull("size"))
      .map(embedding => column(nodes(embedding.path("inputs").path(0).asInt)))
    nodes.filter(is("input")).map(column).distinct.partition(!categories.contains(_))
  }

  override def equals(other: Any): Boolean = other match {
    case that: Network => toJson == that.toJson
    case _ => false
  }

  override def hashCode: Int = json.hashCode

  override def toString: String = s"Network($json)"
}

object Network {
  private val Version = 1

  /** The network that computes these outputs. */
  def apply(outputs: Node*): Network = of(outputs.toArray)

  def of(outputs: Array[Node]): Network = {
    // An input is known by its column, any other node by its identity.
    def key(node: Node): Any = if (node.op == "input") node.fields else node
    val positions = mutable.Map.empty[Any, Int]
    val listed = mutable.ArrayBuffer.empty[JsonNode]

    def list(node: Node): Unit = {
      val inputs = Some(node.inputs.map(input => positions(key(input)))).filter(_.nonEmpty)
      positions(key(node)) = listed.size
      listed += Json.obj(Seq[(String, Any)]("op" -> node.op, "inputs" -> inputs) ++ node.fields: _*)
    }

    // Depth first, on a stack of our own: the thread's would limit the network's depth.
    var pending = outputs.toList
    while (pending.nonEmpty) {
      val node = pending.head
      val unlisted = node.inputs.filterNot(input => positions.contains(key(input)))
      if (unlisted.nonEmpty) pending = unlisted.toList ::: pending
      else {
        if (!positions.contains(key(node))) list(node)
        pending = pending.tail
      }
    }

    val ends = outputs.toList.map(output => positions(key(output)))
    fromJson(Json.obj("version" -> Version, "nodes" -> listed, "outputs" -> ends).toString)
  }

  def fromJson(json: String): Network = {
    Library.checkNetwork(json)
    new Network(Json.parse(json).toString)
  }
}
