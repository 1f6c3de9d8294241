package roundel.ml

import org.apache.spark.ml.functions.vector_to_array
import org.apache.spark.sql.{DataFrame, Dataset, SparkSession}
import org.apache.spark.sql.catalyst.expressions.Alias
import org.apache.spark.sql.catalyst.plans.logical.Project
import org.apache.spark.sql.functions.{coalesce, col, lit, max_by, size, struct}
import org.apache.spark.sql.roundel.SparkShim

import roundel.data.{Column, Columns}
import roundel.score.{Score, Scoring}

/**
 * The users' or the items' half of a fitted recommender.
 *
 * @param columns those that its network reads, which need not include the id
 * @param history one of them, whose longest stands for an id that has several rows
 * @param scoring gives its vector in a column of this name
 */
private[ml] final class Tower(
    val id: Column,
    columns: Seq[Column],
    history: Option[String],
    scoring: (SparkSession, String) => Scoring) {

  /** Whether these rows have none of its features, so that only ids that are known can be scored. */
  def lacksFeatures(available: Columns): Boolean = {
    val features = columns.filter(_ != id)
    features.nonEmpty && !features.exists(column => available.finds(column.name))
  }

  def check(available: Columns): Unit =
    (id +: (if (lacksFeatures(available)) Nil else columns)).foreach(available.findForScoring)

  /** The rows with their ids again, under this name. */
  def withId(rows: Dataset[_], name: String): DataFrame =
    Tower.selecting(rows, Seq(id -> name), keepsAll = true)

  /** The rows with their vectors, under this name. */
  def withVector(rows: Dataset[_], name: String): DataFrame = vectors(rows, columns, name)

  /** A row for each id among the rows, with `id` and `features`. */
  def factorsOf(rows: Dataset[_]): DataFrame = {
    val own = columns.zipWithIndex.map { case (column, nth) =>
      column -> (if (column == id) "id" else s"feature $nth")
    }
    val all = Tower.selecting(rows, ((id -> "id") +: own).distinct).where(col("id").isNotNull)
    val lists = own.collectFirst { case (column, name) if history.contains(column.name) => name }
    val distinct = lists.fold(all.dropDuplicates("id")) { name =>
      val longest = max_by(struct(col("*")), coalesce(size(col(name)), lit(-1)))
      all.groupBy("id").agg(longest.as("row")).select("row.*")
    }
    val renamed = own.map { case (column, name) => column.copy(name = name) }
    vectors(distinct, renamed, "features").select("id", "features")
  }

  private def vectors(rows: Dataset[_], read: Seq[Column], name: String) =
    Score.transform(rows, read, scoring(rows.sparkSession, name))
      .withColumn(name, vector_to_array(col(name), "float32"))
}

private[ml] object Tower {
  def columnsOf(rows: Dataset[_]): Columns = Columns.of(SparkShim.analyzed(rows), rows.sparkSession)

  /** A model's columns under other names, after all of the rows' own if it `keepsAll`. */
  def selecting(
      rows: Dataset[_],
      names: Seq[(Column, String)],
      keepsAll: Boolean = false): DataFrame = {
    val (plan, available) = (SparkShim.analyzed(rows), columnsOf(rows))
    val chosen = names.map { case (column, name) =>
      available.findForScoring(column) match {
        case alias: Alias => Alias(alias.child, name)()
        case other => Alias(other, name)()
      }
    }
    SparkShim.dataFrame(
      rows.sparkSession,
      Project(plan.output.filter(_ => keepsAll) ++ chosen, plan))
  }
}
