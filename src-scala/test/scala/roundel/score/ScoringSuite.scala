package roundel.score

import org.apache.spark.sql.{DataFrame, Row}
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanHelper

import roundel.SparkSuite

/** A model of the column `x`, tables to score, and ways to look at their plans. */
abstract class ScoringSuite extends SparkSuite {
  protected object Plans extends AdaptiveSparkPlanHelper

  protected lazy val model = quickRegressor.fit(line(40))

  protected def table(rows: Long): DataFrame =
    spark.range(0, rows, 1, 2).selectExpr("id", "id / 100 as x", "string(id) as note")

  protected def parquet(data: DataFrame): String = {
    val path = newFolder().resolve("table").toString
    data.write.parquet(path)
    path
  }

  protected def operators(data: DataFrame) =
    Plans.collect(data.queryExecution.executedPlan) { case score: ScoreExec => score }

  protected def assertScored(rows: Array[Row], count: Int) = {
    assert(rows.length == count)
    val expected = rows.map(row => model.predict(Row(row.getAs[Double]("x"))))
    assertClose(rows.map(_.getAs[Double]("prediction")), expected, 1e-4)
  }
}
