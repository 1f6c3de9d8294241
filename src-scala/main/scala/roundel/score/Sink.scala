package roundel.score

import org.apache.spark.ml.linalg.{Vector, Vectors}
import org.apache.spark.ml.linalg.SQLDataTypes.VectorType
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.vectorized.OnHeapColumnVector
import org.apache.spark.sql.types.{DoubleType, StructType, UserDefinedType}

/** Takes the output columns of one row. */
private[roundel] sealed trait Sink {
  def setDouble(ordinal: Int, value: Double): Unit
  def setVector(ordinal: Int, values: Array[Double]): Unit
  def setNulls(): Unit
}

private object Sink {
  val vectorType: UserDefinedType[Vector] = VectorType.asInstanceOf[UserDefinedType[Vector]]
}

private[roundel] final class RowSink(val row: InternalRow) extends Sink {
  override def setDouble(ordinal: Int, value: Double): Unit = row.setDouble(ordinal, value)

  override def setVector(ordinal: Int, values: Array[Double]): Unit =
    row.update(ordinal, Sink.vectorType.serialize(Vectors.dense(values)))

  override def setNulls(): Unit = (0 until row.numFields).foreach(row.setNullAt)
}

/** Appends row after row to the vectors of a batch. They are on the heap, and need no closing. */
private final class ColumnSink(schema: StructType) extends Sink {
  val vectors: Array[OnHeapColumnVector] = schema.fields.map { field =>
    val stored = if (field.dataType == DoubleType) DoubleType else Sink.vectorType.sqlType
    new OnHeapColumnVector(ColumnSink.FirstCapacity, stored)
  }

  def clear(): Unit = vectors.foreach(_.reset())

  override def setDouble(ordinal: Int, value: Double): Unit = vectors(ordinal).appendDouble(value)

  /** Spark's struct of type, size, indices and values. */
  override def setVector(ordinal: Int, values: Array[Double]): Unit = {
    val struct = vectors(ordinal)
    struct.appendStruct(false)
    struct.getChild(0).appendByte(ColumnSink.Dense)
    struct.getChild(1).appendNull()
    struct.getChild(2).appendNull()
    struct.getChild(3).appendArray(values.length)
    struct.getChild(3).arrayData.appendDoubles(values.length, values, 0)
  }

  override def setNulls(): Unit = vectors.foreach { vector =>
    if (vector.dataType == DoubleType) vector.appendNull() else vector.appendStruct(true)
  }
}

private object ColumnSink {
  private val FirstCapacity = 64
  private val Dense: Byte = 1
}
