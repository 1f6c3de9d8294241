"""Python's half of test_languages.py; Exchange.scala is its twin.

`save FOLDER` writes three stages and what they predict for FOLDER/data; `load FOLDER` reads the
stages that Scala saved and writes what they predict here.
"""

import sys

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder
from pyspark.sql import SparkSession

import roundel
from roundel import nn
from roundel.ml import NeuralClassifier, NeuralEstimator, NeuralRegressor


def save(data, folder):
    quick = {"featuresCol": "both", "epochs": 2, "verbose": False}
    network = nn.Network(nn.input("both").dense(4, "tanh").dense(1))
    pipeline = Pipeline(
        stages=[
            VectorAssembler(inputCols=["a", "b"], outputCol="both"),
            NeuralClassifier(**quick, hiddenLayers=[8], predictionCol="class"),
            NeuralEstimator(**quick, network=network, labelCols=["y"], losses=["mae"]),
        ]
    )
    regressor = NeuralRegressor(
        featuresCols=["a", "b"], categoricalCols=["colour"], labelCol="y", epochs=2, verbose=False
    )
    grid = (
        ParamGridBuilder()
        .addGrid(regressor.hiddenLayers, [[4], [8, 4]])
        .addGrid(regressor.optimizerOptions, [{"beta1": 0.8}])
        .build()
    )
    evaluator = RegressionEvaluator(labelCol="y")
    search = CrossValidator(
        estimator=regressor, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2
    )
    stages = {"Pipeline": pipeline, "PipelineModel": pipeline.fit(data)}
    stages["CrossValidatorModel"] = search.fit(data)
    for name, stage in stages.items():
        stage.save(f"{folder}/python/{name}")
    return stages


def load(folder):
    kinds = Pipeline, PipelineModel, CrossValidatorModel
    return {kind.__name__: kind.load(f"{folder}/scala/{kind.__name__}") for kind in kinds}


if __name__ == "__main__":
    action, folder = sys.argv[1:]
    spark = roundel.configure(SparkSession.builder).getOrCreate()
    data = spark.read.parquet(f"{folder}/data")
    stages, author = (save(data, folder), "python") if action == "save" else (load(folder), "scala")
    for name, stage in stages.items():
        model = stage.fit(data) if isinstance(stage, Pipeline) else stage
        model.transform(data).write.parquet(f"{folder}/{author}/{name}-scored-in-python")
