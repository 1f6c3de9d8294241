package roundel.examples

import org.apache.spark.ml.evaluation.RegressionEvaluator
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.functions.{avg, lit}

import roundel.ml.NeuralRegressor

/** Predicts how late the flights out of New York in 2013 arrived. See examples/README.md. */
object Flights {
  def main(args: Array[String]): Unit = {
    require(args.length == 1, "Give one argument, the path of flights.csv.")
    val spark = SparkSession.builder().appName("flights").getOrCreate()
    val flights = spark.read
      .options(Map("header" -> "true", "inferSchema" -> "true", "nullValue" -> "NA"))
      .csv(args(0))
    val splits = flights.randomSplit(Array(0.8, 0.2), seed = 1)
    val (train, test) = (splits(0), splits(1))

    val model = new NeuralRegressor()
      .setFeaturesCols(Array("dep_delay", "distance", "sched_dep_time"))
      .setCategoricalCols(Array("carrier", "origin", "dest", "month", "day"))
      .setLabelCol("arr_delay")
      .setHandleInvalid("skip") // Cancelled and diverted flights have no delay.
      .setNumWorkers(2)
      .fit(train)

    val mean = train.agg(avg("arr_delay")).head().getDouble(0)
    val scored = model.transform(test.na.drop(Seq("arr_delay"))).withColumn("mean", lit(mean))
    val evaluator = new RegressionEvaluator().setLabelCol("arr_delay")
    val error = evaluator.evaluate(scored)
    val baseline = evaluator.setPredictionCol("mean").evaluate(scored)
    println(f"Held-out RMSE: $error%.1f minutes; predicting the mean: $baseline%.1f minutes")
    spark.stop()
  }
}
