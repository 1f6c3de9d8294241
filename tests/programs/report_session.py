"""Fits in two sessions in a row and prints the jars, plugins and executors of each as JSON.

The argument is the way to start: `plain`, or `configured` with optional KEY=VALUE settings.
"""

import json
import sys

from pyspark.sql import SparkSession

import roundel
from roundel.ml import NeuralRegressor

way, *settings = sys.argv[1:]
for _ in range(2):
    builder = (
        roundel.configure(SparkSession.builder) if way == "configured" else SparkSession.builder
    )
    spark = builder.config(map=dict(each.split("=", 1) for each in settings)).getOrCreate()
    data = spark.range(100).selectExpr("id as features", "id * 2 as label")
    data.count()  # The executors are at work before Roundel is first used.
    model = NeuralRegressor(numWorkers=2, epochs=1, verbose=False).fit(data)
    jars = spark._jsc.sc().listJars().mkString(",").split(",")
    report = {
        "jars": sorted(jar.rpartition("/")[2] for jar in jars),
        "plugins": spark.conf.get("spark.plugins", None),
        "scored": len(model.transform(data).collect()),
    }
    print(json.dumps(report))
    spark.stop()
