package roundel.ml

import java.util.Locale

import roundel.progress.ColumnUses
import roundel.util.Json

/** The table of a model's layers. roundel.interop._description writes the same one in Python. */
private[ml] object Description {
  private val Headings = Seq("node", "layer", "reads", "shape", "weights")
  private val MaxListedInputs = 4
  private val Statistics = Set("mean", "variance")

  def of(model: ModelContent): String = {
    val counts = model.nodes.indices.map(count(model, _))
    val rows = Headings +: model.nodes.indices.map(node => row(model, node, counts(node)))
    val widths = rows.transpose.map(_.map(length).max)
    val lines = rows.map { cells =>
      val padded = cells.indices.map { i =>
        val padding = " " * (widths(i) - length(cells(i)))
        if (i == 0 || i == cells.size - 1) padding + cells(i) else cells(i) + padding
      }
      padded.mkString("  ").replaceAll(" +$", "")
    }
    val (total, trained) = (number(counts.map(_.all).sum), number(counts.map(_.trained).sum))
    val uses = ColumnUses.table(ColumnUses.parse(model.manifest.path("columnUses")))
    val above = if (uses.isEmpty) uses else uses :+ ""
    val workers = model.manifest.path("devices").size
    val below = Seq(s"Tables marked sharded were split by row over $workers worker" +
      s"${if (workers == 1) "" else "s"}; all other weights were replicated")
      .filter(_ => sharded(model).nonEmpty)
    ((above ++ lines :+ s"$total weights, of which $trained are trained") ++ below).mkString("\n")
  }

  private def sharded(model: ModelContent) =
    Json.elements(model.manifest.path("shardedTables")).map(_.asText)

  private final case class Count(all: Long, trained: Long)

  private def count(model: ModelContent, node: Int) = {
    val sizes = model.sizes(node)
    val frozen = model.nodes(node).path("frozen")
    val fixed = if (frozen.asBoolean) sizes.keySet else Json.elements(frozen).map(_.asText).toSet
    Count(sizes.values.sum, (sizes -- fixed -- Statistics).values.sum)
  }

  private def row(model: ModelContent, node: Int, count: Count) = {
    val (json, inputs) = (model.nodes(node), model.inputs(node))
    val name = Seq("column", "name").map(json.path(_).asText("")).find(_.nonEmpty)
    val reads =
      if (inputs.size > MaxListedInputs) s"${inputs.head}, ..., ${inputs.last}"
      else inputs.mkString(", ")
    val place = if (sharded(model).contains(s"$node.table")) "sharded " else ""
    val weights =
      if (model.owner(node) != node) s"as ${model.owner(node)}"
      else if (count.all == 0) ""
      else (if (count.trained == 0) "frozen " else "") + place + number(count.all)
    val title = (json.get("op").asText +: name.toSeq).mkString(" ")
    Seq(node.toString, title, reads, model.shapes(node).mkString("[", ", ", "]"), weights)
  }

  private def length(text: String) = text.codePointCount(0, text.length)

  private def number(count: Long) = "%,d".formatLocal(Locale.ROOT, count)
}
