package roundel.fit

import org.apache.spark.ml.evaluation.MulticlassClassificationEvaluator
import org.apache.spark.sql.{Column, DataFrame}
import org.apache.spark.sql.functions._

import roundel.{nn, DivergedException, SparkSuite}

/** Awkward data and settings. */
class TrainingSuite extends SparkSuite {
  private val linear = nn.input("x").dense(1)

  /** Always predicts 0, so its loss is the mean square of the labels that it was given. */
  private def probe = regressor.setNetwork(nn.Network(linear * 0.0)).setEpochs(2).setNumWorkers(3)

  private def meanSquare(labels: Seq[Double]) = labels.map(y => y * y).sum / labels.size

  private def squaredError(scored: DataFrame) =
    scored.select(avg(pow(col("prediction") - col("y"), 2))).head().getDouble(0)

  test("partitions of 1,000, 10, 1 and 0 rows on 3 workers use each row once an epoch") {
    val partitions = Seq(points(1000), points(10, 1), Seq(0.5 -> 9.0), Nil)
    val model = probe.setBatchSize(64).fit(partitioned(partitions: _*))
    assert(model.devices.toSeq == Seq("cpu", "cpu", "cpu"))
    assert(model.history.map(_.rows).toSeq == Seq(1011L, 1011L))
    val expected = meanSquare(partitions.flatten.map(_._2))
    assertClose(model.history.map(_.loss), Seq(expected, expected), 1e-5)
  }

  test("3 rows train on 4 workers") {
    val model = regressor.setNumWorkers(4).setEpochs(30).fit(partitioned(points(3)))
    assert(model.devices.length == 4 && model.history.forall(_.rows == 3))
    assert(model.history.last.loss < model.history.head.loss)
  }

  test("no rows at all are a clear error") {
    assertRefused("no rows")(regressor.setNumWorkers(4).fit(line(10).where("x > 5")))
    assertRefused("no rows")(regressor.fit(line(10).limit(0)))
  }

  private def validatedOn(flag: Column) = {
    val data = partitioned((1 to 20).map(i => (i.toDouble, i / 10.0))).withColumn("held", flag)
    probe.setValidationIndicatorCol("held") -> data
  }

  test("one validation row, among null flags, gives the global metric") {
    val (estimator, data) = validatedOn(when(col("x") === 20, true).when(col("x") < 5, false))
    val last = estimator.fit(data).history.last
    assert(last.rows == 19)
    val expected = Seq(meanSquare((1 to 19).map(_ / 10.0)), 4.0)
    assertClose(Seq(last.loss, last.metric("val_loss")), expected, 1e-5)
  }

  test("no validation row is a warning, or with patience an error") {
    val (estimator, data) = validatedOn(lit(false))
    val lines = Seq.newBuilder[String]
    val model = estimator.setVerbose(true).fitWithProgress(data, lines += _)
    assert(model.history.last.rows == 20)
    assert(lines.result().exists(line => line.startsWith("warning") && line.contains("validation")))
    assertRefused("patience", "validation")(estimator.setPatience(1).fit(data))
  }

  test("only validation rows are a clear error") {
    val (estimator, data) = validatedOn(lit(true))
    assertRefused("validation")(estimator.fit(data))
  }

  test("validation loss that rises on one shard and falls on another stops all ranks") {
    // The slope climbs to 10, away from one validation shard and towards the other.
    def slope(k: Double, x: Double) = Seq.fill(4)(Seq(x -> k * x, -x -> -k * x)).flatten
    val data = partitioned(slope(10, 1), slope(10, 0.5), slope(0, 0.5))
      .withColumn("held", abs(col("x")) < 1)
    val model = regressor
      .setNetwork(nn.Network(nn.input("x").dense(1, bias = false)))
      .setOptimizer("sgd")
      .setOptimizerOptions(Map("momentum" -> 0.0))
      .setLearningRate(0.05)
      .setValidationIndicatorCol("held")
      .setPatience(1)
      .setEpochs(50)
      .setNumWorkers(3)
      .fit(data)

    val losses = model.history.map(_.metric("val_loss"))
    assert(model.bestEpoch > 1 && losses.length == model.bestEpoch + 1)
    assert(losses(model.bestEpoch - 1) == losses.min)
    assertClose(Seq(squaredError(model.transform(data.where("held")))), Seq(losses.min), 1e-4)
  }

  for (batchSize <- Seq(32, 1000)) {
    test(s"33 rows in batches of $batchSize on 2 workers train a batch norm") {
      val estimator = regressor
        .setNetwork(nn.Network(nn.input("x").dense(4, bias = false).batchNorm().relu().dense(1)))
        .setBatchSize(batchSize)
        .setNumWorkers(2)
        .setEpochs(3)
      val data = partitioned(points(33))
      val initial = weights(estimator.setLearningRate(1e-30).fit(data))
      val trained = weights(estimator.setLearningRate(0.01).fit(data))
      assert(trained.forall(java.lang.Double.isFinite))
      assert(trained.zip(initial).count { case (a, b) => (a - b).abs > 1e-4 } > trained.size / 2)
    }
  }

  test("rows sorted by label, a class in each partition, train as well as shuffled rows") {
    val sorted = clouds(3, 600)
    val accuracy = new MulticlassClassificationEvaluator().setMetricName("accuracy")
    def score(data: DataFrame) = accuracy.evaluate(
      classifier.setNumWorkers(3).setEpochs(5).fit(data).transform(clouds(3, 1000, seed = 1)))
    val shuffled = score(sorted.orderBy(rand(1)))
    assert(shuffled > 0.94 && score(sorted) > shuffled - 0.01)
  }

  test("the same seed gives identical weights on 3 workers with dropout and validation") {
    def fit(seed: Long) = weights(regressor
      .setNetwork(nn.Network(nn.input("x").dense(16, "relu").dropout(0.3).dense(1)))
      .setValidationFraction(0.2)
      .setBatchSize(16)
      .setEpochs(3)
      .setNumWorkers(3)
      .setSeed(seed)
      .fit(line(300)))
    val first = fit(5)
    assert(fit(5) == first)
    assert(fit(6) != first)
  }

  test("a learning rate of 1e6 stops every rank, naming the step and the likely cause") {
    val estimator = regressor.setOptimizer("sgd").setLearningRate(1e6).setNumWorkers(3)
    assertFails[DivergedException]("step", "learningRate")(estimator.fit(line(300)))
    awaitFreeSlots()
  }

  test("row weights that are all zero are an error, not a model") {
    val data = line(100).withColumn("w", lit(0.0))
    assertRefused("'w'", "zero")(regressor.setWeightCol("w").setNumWorkers(3).fit(data))
  }

  for (label <- Seq("-1", "2.5")) {
    test(s"the label $label is refused by a classifier, with what was expected") {
      val data = clouds(2, 20).union(clouds(1, 1).withColumn("label", lit(label.toDouble)))
      assertRefused("'label'", label, "class")(classifier.fit(data))
    }
  }

  test("a network whose width does not fit is refused, with both widths") {
    val network = nn.Network(nn.input("features").dense(3))
    assertRefused("3", "5")(classifier.setNetwork(network).fit(clouds(5, 10)))
    assertRefused("7", "1")(regressor.setNetwork(nn.Network(linear.dense(7))).fit(line(10)))
  }

  test("with the whole data as one batch, 1, 2 and 3 workers give the same weights") {
    val hidden = nn.input("x").dense(8).batchNorm().tanh()
    def fit(workers: Int) = weights(regressor
      .setNetwork(nn.Network(nn.concat(hidden, nn.input("sign").embedding(2)).dense(1)))
      .setCategoricalCols(Array("sign"))
      .setOptimizer("sgd")
      .setLearningRate(0.05)
      .setBatchSize(200)
      .setEpochs(20)
      .setNumWorkers(workers)
      .fit(line(200).withColumn("sign", col("x") > 0)))
    val alone = fit(1)
    for (workers <- 2 to 3) assertClose(fit(workers), alone, 1e-5)
  }

  test("with minibatches and dropout, 1, 2 and 3 workers lie within the spread between seeds") {
    def wave(seed: Int) = partitioned(points(600, seed).map { case (x, _) => x -> math.sin(3 * x) })
    def errors(workers: Int) = (1 to 5).map { seed =>
      val model = regressor
        .setNetwork(nn.Network(nn.input("x").dense(32, "tanh").dropout(0.2).dense(1)))
        .setLearningRate(0.01)
        .setBatchSize(32)
        .setEpochs(8)
        .setSeed(seed.toLong)
        .setNumWorkers(workers)
        .fit(wave(0))
      squaredError(model.transform(wave(1)))
    }.sorted
    val alone = errors(1)
    assert(alone.last < 0.2)
    for (workers <- 2 to 3) assert((errors(workers)(2) - alone(2)).abs <= alone.last - alone.head)
  }
}
