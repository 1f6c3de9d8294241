package roundel.examples;

import static org.apache.spark.sql.functions.avg;
import static org.apache.spark.sql.functions.lit;

import org.apache.spark.ml.evaluation.RegressionEvaluator;
import org.apache.spark.sql.Dataset;
import org.apache.spark.sql.Row;
import org.apache.spark.sql.SparkSession;
import roundel.ml.NeuralRegressionModel;
import roundel.ml.NeuralRegressor;

/** Predicts how late the flights out of New York in 2013 arrived. See examples/README.md. */
public final class JavaFlights {
  private JavaFlights() {}

  public static void main(String[] args) {
    if (args.length != 1) {
      throw new IllegalArgumentException("Give one argument, the path of flights.csv.");
    }
    SparkSession spark = SparkSession.builder().appName("flights").getOrCreate();
    Dataset<Row> flights =
        spark
            .read()
            .option("header", true)
            .option("inferSchema", true)
            .option("nullValue", "NA")
            .csv(args[0]);
    Dataset<Row>[] splits = flights.randomSplit(new double[] {0.8, 0.2}, 1);
    Dataset<Row> train = splits[0];
    Dataset<Row> test = splits[1];

    NeuralRegressionModel model =
        new NeuralRegressor()
            .setFeaturesCols(new String[] {"dep_delay", "distance", "sched_dep_time"})
            .setCategoricalCols(new String[] {"carrier", "origin", "dest", "month", "day"})
            .setLabelCol("arr_delay")
            .setHandleInvalid("skip") // Cancelled and diverted flights have no delay.
            .setNumWorkers(2)
            .fit(train);

    double mean = train.agg(avg("arr_delay")).head().getDouble(0);
    Dataset<Row> scored =
        model.transform(test.where("arr_delay is not null")).withColumn("mean", lit(mean));
    RegressionEvaluator evaluator = new RegressionEvaluator().setLabelCol("arr_delay");
    double error = evaluator.evaluate(scored);
    double baseline = evaluator.setPredictionCol("mean").evaluate(scored);
    System.out.printf(
        "Held-out RMSE: %.1f minutes; predicting the mean: %.1f minutes%n", error, baseline);
    spark.stop();
  }
}
