package roundel.score

import java.util.Arrays

import org.apache.spark.ml.attribute.{AttributeGroup, NominalAttribute, NumericAttribute}
import org.apache.spark.ml.linalg.{Vector, Vectors}
import org.apache.spark.ml.linalg.SQLDataTypes.VectorType
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.types.{StructField, UserDefinedType}

/** How the numbers that a network gives for a row become columns. An empty name omits a column. */
private[roundel] sealed trait Outputs extends Serializable {
  def fields: Seq[StructField]

  /** Sets `fields` in the row, from the numbers that start at the offset. */
  def write(numbers: Array[Double], offset: Int, row: InternalRow): Unit
}

private[roundel] object Outputs {
  private val vectorType = VectorType.asInstanceOf[UserDefinedType[Vector]]

  private def vectorField(name: String, width: Int) =
    new AttributeGroup(name, width).toStructField()

  private def setVector(row: InternalRow, ordinal: Int, values: Array[Double]): Unit =
    row.update(ordinal, vectorType.serialize(Vectors.dense(values)))

  /** A column for each output of the network. */
  final case class Plain(names: Seq[String], shapes: Seq[OutputShape]) extends Outputs {
    private val shown = names.indices.filter(names(_).nonEmpty).toArray
    private val starts = shapes.scanLeft(0)(_ + _.width).toArray
    private val scalar = shapes.map(_.scalar).toArray

    override def fields: Seq[StructField] = shown.toSeq.map { i =>
      if (scalar(i)) NumericAttribute.defaultAttr.withName(names(i)).toStructField()
      else vectorField(names(i), shapes(i).width)
    }

    override def write(numbers: Array[Double], offset: Int, row: InternalRow): Unit = {
      var ordinal = 0
      while (ordinal < shown.length) {
        val i = shown(ordinal)
        val start = offset + starts(i)
        if (scalar(i)) row.setDouble(ordinal, numbers(start))
        else setVector(row, ordinal, Arrays.copyOfRange(numbers, start, offset + starts(i + 1)))
        ordinal += 1
      }
    }
  }

  /** The three columns of a `ProbabilisticClassificationModel`, from this many logits. */
  final case class Classes(
      logits: Int,
      rawName: String,
      probabilityName: String,
      predictionName: String,
      thresholds: Option[IndexedSeq[Double]])
      extends Outputs {
    private val classes = logits max 2

    override def fields: Seq[StructField] = {
      val vectors = Seq(rawName, probabilityName).filter(_.nonEmpty).map(vectorField(_, classes))
      val index = NominalAttribute.defaultAttr.withNumValues(classes)
      vectors ++ Seq(predictionName).filter(_.nonEmpty).map(index.withName(_).toStructField())
    }

    override def write(numbers: Array[Double], offset: Int, row: InternalRow): Unit = {
      val raw = Logits.raw(numbers, offset, logits)
      val probability = Logits.toProbabilityInPlace(raw.clone())
      var ordinal = 0
      if (rawName.nonEmpty) {
        setVector(row, ordinal, raw)
        ordinal += 1
      }
      if (probabilityName.nonEmpty) {
        setVector(row, ordinal, probability)
        ordinal += 1
      }
      if (predictionName.nonEmpty) {
        val scores = thresholds.fold(raw)(Logits.againstThresholds(probability, _))
        row.setDouble(ordinal, Vectors.dense(scores).argmax.toDouble)
      }
    }
  }
}
