package roundel.score

import org.apache.spark.sql.types.Decimal
import org.apache.spark.sql.vectorized.{ColumnarArray, ColumnarMap, ColumnVector}
import org.apache.spark.unsafe.types.UTF8String

/** A view of the first `size` of these rows of a vector. */
private final class SelectedVector(source: ColumnVector, rows: Array[Int], size: Int)
    extends ColumnVector(source.dataType) {

  /** The source belongs to whoever made it. */
  override def close(): Unit = ()

  override lazy val numNulls: Int = if (source.hasNull) (0 until size).count(isNullAt) else 0

  override def hasNull: Boolean = numNulls > 0
  override def isNullAt(row: Int): Boolean = source.isNullAt(rows(row))
  override def getBoolean(row: Int): Boolean = source.getBoolean(rows(row))
  override def getByte(row: Int): Byte = source.getByte(rows(row))
  override def getShort(row: Int): Short = source.getShort(rows(row))
  override def getInt(row: Int): Int = source.getInt(rows(row))
  override def getLong(row: Int): Long = source.getLong(rows(row))
  override def getFloat(row: Int): Float = source.getFloat(rows(row))
  override def getDouble(row: Int): Double = source.getDouble(rows(row))
  override def getArray(row: Int): ColumnarArray = source.getArray(rows(row))
  override def getMap(row: Int): ColumnarMap = source.getMap(rows(row))
  override def getUTF8String(row: Int): UTF8String = source.getUTF8String(rows(row))
  override def getBinary(row: Int): Array[Byte] = source.getBinary(rows(row))

  override def getDecimal(row: Int, precision: Int, scale: Int): Decimal =
    source.getDecimal(rows(row), precision, scale)

  override def getChild(ordinal: Int): ColumnVector =
    new SelectedVector(source.getChild(ordinal), rows, size)
}
