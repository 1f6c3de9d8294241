package roundel.nn

import scala.annotation.varargs
import scala.language.implicitConversions

import roundel.InvalidInputException

/**
 * A value in a network: an operation and the nodes that it reads. Nodes are immutable, and a node
 * that is used twice is computed once. The short overloads are for Java, which has no defaults.
 */
final class Node private (
    private[nn] val op: String,
    private[nn] val inputs: Seq[Node],
    private[nn] val fields: Seq[(String, Any)])
    extends Serializable {

  /**
   * A fully connected layer over the last axis.
   *
   * @param activation "linear", "relu", "gelu", "silu", "tanh", "sigmoid" or "softmax"
   * @param l2 adds `l2 * sum(kernel²)` to what is minimized
   */
  def dense(units: Int, activation: String = "linear", bias: Boolean = true, l2: Double = 0): Node =
    into("dense", "units" -> units, "bias" -> bias, "l2" -> l2).activated(activation)

  def dense(units: Int): Node = dense(units, "linear")

  def dense(units: Int, activation: String): Node = dense(units, activation, bias = true)

  /**
   * A learned vector for each value of an input.
   *
   * @param size for an input that holds indexes already, one more than the largest; 0 for a
   *             category, whose vocabulary `fit` learns
   * @param l2 adds `l2 * sum(table²)` to what is minimized
   */
  def embedding(width: Int, size: Int = 0, l2: Double = 0): Node =
    into("embedding", "width" -> width, "size" -> Some(size).filter(_ != 0), "l2" -> l2)

  def embedding(width: Int): Node = embedding(width, 0)

  def embedding(width: Int, size: Int): Node = embedding(width, size, l2 = 0)

  /**
   * Normalizes the last axis with the statistics of the whole gang's batch.
   *
   * @param momentum the share of the newest batch in the running statistics
   */
  def batchNorm(momentum: Double = Node.Momentum, epsilon: Double = Node.Epsilon): Node =
    into("batch_norm", "momentum" -> momentum, "epsilon" -> epsilon)

  def batchNorm(): Node = batchNorm(Node.Momentum)

  /** Normalizes each row over the last axis. */
  def layerNorm(epsilon: Double): Node = into("layer_norm", "epsilon" -> epsilon)

  def layerNorm(): Node = layerNorm(Node.Epsilon)

  /** In training, zeroes this share of the values and scales up the rest. */
  def dropout(rate: Double): Node = into("dropout", "rate" -> rate)

  /** Gives each row this shape, in which one -1 stands for the rest. */
  @varargs def reshape(shape: Int*): Node = into("reshape", "shape" -> shape.toList)

  def relu(): Node = into("relu")
  def gelu(): Node = into("gelu")
  def silu(): Node = into("silu")
  def tanh(): Node = into("tanh")
  def sigmoid(): Node = into("sigmoid")
  def softmax(): Node = into("softmax")

  /** The position of the largest value on the last axis. */
  def argmax(): Node = into("argmax")

  def +(other: Node): Node = combined("add", other)
  def -(other: Node): Node = combined("sub", other)
  def *(other: Node): Node = combined("mul", other)
  def /(other: Node): Node = combined("div", other)
  def unary_- : Node = this * -1.0

  def plus(other: Node): Node = this + other
  def minus(other: Node): Node = this - other
  def times(other: Node): Node = this * other
  def div(other: Node): Node = this / other

  def plus(value: Double): Node = this + value
  def minus(value: Double): Node = this - value
  def times(value: Double): Node = this * value
  def div(value: Double): Node = this / value

  override def toString: String =
    fields.collect {
      case (name, Some(value)) => s"$name = $value"
      case (name, value) if value != None => s"$name = $value"
    }.mkString(s"$op(", ", ", ")")

  private def into(op: String, fields: (String, Any)*): Node = new Node(op, Seq(this), fields)

  private def combined(op: String, other: Node): Node = new Node(op, Seq(this, other), Nil)

  private def activated(activation: String): Node =
    if (activation == "linear") this
    else if (Node.Activations.contains(activation)) into(activation)
    else {
      throw new InvalidInputException(
        s"There is no activation '$activation'. " +
          s"Use one of linear, ${Node.Activations.mkString(", ")}.")
    }
}

object Node {
  private val Activations = Seq("relu", "gelu", "silu", "tanh", "sigmoid", "softmax")
  private val Momentum = 0.1
  private val Epsilon = 1e-5

  /** Lets a number stand on either side of an operator. */
  implicit def fromNumber(value: Double): Node = constant(Array(value))

  def input(column: String): Node = new Node("input", Nil, Seq("column" -> column))

  def constant(values: Array[Double]): Node =
    new Node("constant", Nil, Seq("values" -> values.toList))

  def concat(nodes: Array[Node]): Node = new Node("concat", nodes.toList, Nil)
}
