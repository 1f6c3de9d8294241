package roundel.ml

import roundel.RoundelSuite

class SpecSuite extends RoundelSuite {

  /** The params that are no keys of the spec, by what reads them instead. */
  private val readElsewhere = Seq(
    // The spec's columns.
    Seq("featuresCol", "featuresCols", "categoricalCols", "weightCol", "validationIndicatorCol"),
    Seq("textCols", "excludeCols"),
    // An estimator's objective.
    Seq("labelCol", "labelCols", "loss", "outputCols", "predictionCol"),
    // A recommender's own settings.
    Seq("userCol", "itemCol", "userFeaturesCols", "itemFeaturesCols", "historyCol"),
    Seq("userNetwork", "itemNetwork", "rank", "negatives", "regularization"),
    // Scoring.
    Seq("coldStartStrategy"),
    Seq("probabilityCol", "rawPredictionCol", "predictedLabelCol", "quantilesCol", "thresholds"),
    // Scheduling and the store.
    Seq("numWorkers", "minWorkers", "verbose", "initialModel", "store", "runId", "exactResume"))
    .flatten.toSet

  private val estimators =
    Seq[NeuralTrainer[_]](
      new NeuralClassifier,
      new NeuralRegressor,
      new NeuralEstimator,
      new NeuralRecommender)

  test("each param is a key of the spec, or is known to be read elsewhere") {
    for (estimator <- estimators) {
      val lost = estimator.params.map(_.name).toSet -- estimator.settings.map(_._1) -- readElsewhere
      assert(lost.isEmpty, "Add these to NeuralTrainer.settings, or else to readElsewhere.")
    }
  }

  test("the params that are read elsewhere exist") {
    assert((readElsewhere -- estimators.flatMap(_.params.map(_.name))).isEmpty)
  }
}
