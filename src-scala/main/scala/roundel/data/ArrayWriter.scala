package roundel.data

import java.nio.ByteBuffer
import java.util.{Arrays, BitSet}

import org.apache.spark.ml.linalg.SQLDataTypes.VectorType
import org.apache.spark.sql.catalyst.expressions.SpecializedGetters
import org.apache.spark.sql.catalyst.util.ArrayData
import org.apache.spark.sql.types._

/** Gathers values of one type, without boxing, into an `array` of docs/formats.md. */
private sealed abstract class ArrayWriter(typeCode: Int) {
  private val nulls = new BitSet
  private val validity = new Buffer
  private var count = 0

  protected def buffers: Seq[Buffer] = Nil
  protected def children: Seq[ArrayWriter] = Nil

  /** Whether a value that is not null itself must be written as null. */
  protected def countsAsNull(from: SpecializedGetters, ordinal: Int): Boolean = false

  /** Writes a value, and returns about how many bytes that took. */
  protected def put(from: SpecializedGetters, ordinal: Int): Int

  /** Fills the slot under a null. */
  protected def putNothing(): Int

  /** Called on an empty array, before anything else is put. */
  protected def start(): Unit = ()

  final def length: Int = count

  /** Returns about how many bytes the value took. */
  final def append(from: SpecializedGetters, ordinal: Int): Int =
    if (from.isNullAt(ordinal) || countsAsNull(from, ordinal)) appendNull()
    else {
      count += 1
      put(from, ordinal)
    }

  final def appendNull(): Int = {
    nulls.set(count)
    count += 1
    putNothing()
  }

  final def writtenSize: Int = {
    val bitmap = if (nulls.isEmpty) 0 else (count + 63) / 64 * 8
    16 + bitmap + buffers.map(_.writtenSize).sum + children.map(_.writtenSize).sum
  }

  /** Writes the array and starts a new one. */
  final def drainTo(block: ByteBuffer): Unit = {
    if (!nulls.isEmpty) {
      nulls.flip(0, count)
      val bitmap = Arrays.copyOf(nulls.toByteArray, (count + 7) / 8)
      validity.reserve(bitmap.length).put(bitmap)
    }
    block.putInt(typeCode).putInt(count)
    validity.drainTo(block)
    buffers.foreach(_.drainTo(block))
    children.foreach(_.drainTo(block))
    nulls.clear()
    count = 0
    start()
  }
}

private object ArrayWriter {
  def apply(dataType: DataType): ArrayWriter = dataType match {
    case FloatType => new Fixed(1, 4, (from, i, to) => to.putFloat(from.getFloat(i)))
    case DoubleType => float64((from, i, to) => to.putDouble(from.getDouble(i)))
    case t: DecimalType =>
      float64((from, i, to) => to.putDouble(from.getDecimal(i, t.precision, t.scale).toDouble))
    case BooleanType => int32((from, i, to) => to.putInt(if (from.getBoolean(i)) 1 else 0))
    case ByteType => int32((from, i, to) => to.putInt(from.getByte(i).toInt))
    case ShortType => int32((from, i, to) => to.putInt(from.getShort(i).toInt))
    case IntegerType | DateType => int32((from, i, to) => to.putInt(from.getInt(i)))
    case LongType => new Fixed(4, 8, (from, i, to) => to.putLong(from.getLong(i)))
    case _: StringType => new Strings
    case array: ArrayType => lists(array, depth = 0)
    case VectorType => new Vectors
    case _ => throw new IllegalArgumentException(s"A block cannot hold ${dataType.simpleString}")
  }

  private def float64(copy: Copy) = new Fixed(2, 8, copy)

  private def int32(copy: Copy) = new Fixed(3, 4, copy)

  private def lists(array: ArrayType, depth: Int): Lists = array.elementType match {
    case inner: ArrayType => lists(inner, depth + 1)
    case element => new Lists(apply(element), depth)
  }

  /** Not a function type, which would box the ordinal. */
  private trait Copy {
    def apply(from: SpecializedGetters, ordinal: Int, to: ByteBuffer): ByteBuffer
  }

  private final class Fixed(typeCode: Int, width: Int, copy: Copy) extends ArrayWriter(typeCode) {
    private val values = new Buffer
    private val zero = new Array[Byte](width)

    override protected def buffers: Seq[Buffer] = Seq(values)

    override protected def put(from: SpecializedGetters, ordinal: Int): Int = {
      copy(from, ordinal, values.reserve(width))
      width
    }

    override protected def putNothing(): Int = {
      values.reserve(width).put(zero)
      width
    }
  }

  /** Values of varying length, told apart by offsets. */
  private sealed abstract class Ragged(typeCode: Int) extends ArrayWriter(typeCode) {
    protected val offsets = new Buffer
    start()

    protected def end: Int

    final override protected def start(): Unit = offsets.reserve(4).putInt(0)

    final override protected def putNothing(): Int = endValue()

    final protected def endValue(): Int = {
      offsets.reserve(4).putInt(end)
      4
    }
  }

  private final class Strings extends Ragged(5) {
    private val bytes = new Buffer

    override protected def buffers: Seq[Buffer] = Seq(offsets, bytes)

    override protected def end: Int = bytes.size

    override protected def put(from: SpecializedGetters, ordinal: Int): Int = {
      val string = from.getUTF8String(ordinal)
      string.writeTo(bytes.reserve(string.numBytes))
      string.numBytes + endValue()
    }
  }

  /** @param depth the levels of arrays within each array, which are flattened */
  private final class Lists(elements: ArrayWriter, depth: Int) extends Ragged(6) {
    override protected def buffers: Seq[Buffer] = Seq(offsets)

    override protected def children: Seq[ArrayWriter] = Seq(elements)

    override protected def end: Int = elements.length

    // Nothing says how many elements a missing inner array stands for.
    override protected def countsAsNull(from: SpecializedGetters, ordinal: Int): Boolean =
      depth > 0 && lacksInnerArray(from.getArray(ordinal), depth)

    override protected def put(from: SpecializedGetters, ordinal: Int): Int =
      flatten(from.getArray(ordinal), depth) + endValue()

    private def lacksInnerArray(array: ArrayData, levels: Int): Boolean =
      levels > 0 && (0 until array.numElements()).exists { i =>
        array.isNullAt(i) || lacksInnerArray(array.getArray(i), levels - 1)
      }

    private def flatten(array: ArrayData, levels: Int): Int = {
      val size = array.numElements()
      var bytes = 0
      var i = 0
      while (i < size) {
        bytes += (if (levels == 0) elements.append(array, i)
                  else flatten(array.getArray(i), levels - 1))
        i += 1
      }
      bytes
    }
  }

  /** Copies Spark's struct of type, size, indices and values, so sparse vectors stay sparse. */
  private final class Vectors extends ArrayWriter(7) {
    private val size = ArrayWriter(IntegerType)
    private val indices = ArrayWriter(ArrayType(IntegerType))
    private val values = ArrayWriter(ArrayType(DoubleType))

    override protected def children: Seq[ArrayWriter] = Seq(size, indices, values)

    override protected def put(from: SpecializedGetters, ordinal: Int): Int = {
      val vector = from.getStruct(ordinal, 4)
      size.append(vector, 1) + indices.append(vector, 2) + values.append(vector, 3)
    }

    override protected def putNothing(): Int =
      size.appendNull() + indices.appendNull() + values.appendNull()
  }
}
