package roundel

/**
 * Builds networks. Java starts from [[roundel.nn.Layers]].
 *
 * {{{
 * import roundel.nn
 *
 * val x = nn.concat(nn.input("store").embedding(10), nn.input("sales").batchNorm())
 * val network = nn.Network(x.dense(64, activation = "relu").dense(1) * 2.0)
 * }}}
 */
package object nn {

  /** The column of this name. Its width comes from the data. */
  def input(column: String): Node = Node.input(column)

  /** The same numbers in every row. */
  def constant(values: Double*): Node = Node.constant(values.toArray)

  /** A learned tensor that is the same in every row, such as the positions of tokens. */
  def parameter(shape: Int*): Node = Node.parameter(shape.toArray)

  /** Each element from `chosen` where `condition` is not zero, and else from `otherwise`. */
  def where(condition: Node, chosen: Node, otherwise: Node): Node =
    Node.where(condition, chosen, otherwise)

  /** One table of vectors, and one vocabulary, for several columns of categories. */
  def table(width: Int, l2: Double = 0): Table = new Table(width, l2)

  /** The dot product of each pair of these vectors. */
  def interactions(vectors: Node*): Node = Node.interactionsOf(vectors.toArray)

  /** Joins nodes along their last axis. */
  def concat(nodes: Node*): Node = Node.concat(nodes.toArray)
}
