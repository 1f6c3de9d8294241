"""Fits with a store, and then on the query's source, with the jar added to a running cluster."""

import sys

from pyspark.sql import SparkSession

from roundel.ml import NeuralRegressor

master, source, store = sys.argv[1:]
spark = SparkSession.builder.master(master).getOrCreate()
data = spark.read.parquet(source).where("x between -2 and 2").selectExpr("x", "y / 2 y")
estimator = NeuralRegressor(featuresCols=["x"], labelCol="y", epochs=2, numWorkers=2, store=store)
estimator.fit(data)
estimator.fitOnParquet(source)
spark.stop()
