"""Chooses a classifier's layers and learning rate for scikit-learn's digits by cross-validation."""

from pyspark.ml.evaluation import MulticlassClassificationEvaluator
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import SparkSession
from sklearn.datasets import load_digits

import roundel
from roundel.ml import NeuralClassifier


def main() -> None:
    spark = roundel.configure(SparkSession.builder.appName("digits")).getOrCreate()
    images, labels = load_digits(return_X_y=True)
    rows = zip(images.tolist(), labels.tolist(), strict=True)
    digits = spark.createDataFrame(rows, "features array<float>, label int").cache()
    train, test = digits.randomSplit([0.8, 0.2], seed=1)

    classifier = NeuralClassifier(epochs=30, verbose=False)
    grid = (
        ParamGridBuilder()
        .addGrid(classifier.hiddenLayers, [[16], [128, 64]])
        .addGrid(classifier.learningRate, [1e-4, 1e-2])
        .build()
    )
    accuracy = MulticlassClassificationEvaluator(metricName="accuracy")
    search = CrossValidator(
        estimator=classifier, estimatorParamMaps=grid, evaluator=accuracy, parallelism=2, seed=1
    ).fit(train)

    for params, score in zip(grid, search.avgMetrics, strict=True):
        print(f"{score:.1%}", *(f"{param.name}={value}" for param, value in params.items()))
    print(f"Held-out accuracy of the best: {accuracy.evaluate(search.transform(test)):.1%}")
    spark.stop()


if __name__ == "__main__":
    main()
