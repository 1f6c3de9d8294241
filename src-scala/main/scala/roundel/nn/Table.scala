package roundel.nn

/**
 * One table of learned vectors, and one vocabulary, for several columns of categories.
 *
 * {{{
 * val items = nn.table(32)
 * val x = nn.concat(items(nn.input("item")), items(nn.input("history").sequence()).mean(0))
 * }}}
 *
 * Its embeddings are named after the first column that it was given. A recommender's two networks
 * share the tables that have one name.
 */
final class Table(width: Int, l2: Double) extends Serializable {
  private val layer = new Array[Byte](0)
  private var name = Option.empty[String]

  /** The vector of an input's category, or of each step of a sequence. */
  def apply(values: Node): Node = synchronized {
    val input = Network.depthFirst(List(values)).head
    name = name.orElse(input.fields.collectFirst { case ("column", column) => s"${column}_table" })
    values.embedding(width, 0, l2).sharing(layer, name)
  }

  /** The same for the column of this name. */
  def apply(column: String): Node = apply(Node.input(column))
}
