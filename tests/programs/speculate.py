"""Fits on a source whose last partition only a speculative attempt can finish."""

import json
import shutil
import sys
import time
from pathlib import Path

from pyspark import TaskContext
from pyspark.sql import SparkSession

import roundel
from roundel.ml import NeuralRegressor

mark = Path("speculated").absolute()


def rows(partition, _):
    yield from ((float(row), float(partition)) for row in range(100))
    if partition == 3 and TaskContext.get().attemptNumber() == 0:
        time.sleep(120)
    elif partition == 3:
        mark.touch()


builder = SparkSession.builder.master(sys.argv[1]).config("spark.speculation", "true")
builder.config("spark.speculation.efficiency.enabled", "false")
builder.config("spark.speculation.quantile", "0.5").config("spark.speculation.multiplier", "1")
# Spark speculates only on another host, so each executor goes by a loopback name of its own.
launcher = Path("java-home/bin/java").absolute()
launcher.parent.mkdir(parents=True)
launcher.write_text(
    f"""#!/bin/sh
id=$(echo "$@" | sed 's/.*--executor-id \\([0-9]*\\).*/\\1/')
exec "{shutil.which("java")}" "$@" --hostname "127.0.0.$((id + 2))"
"""
)
launcher.chmod(0o755)
builder.config("spark.executorEnv.JAVA_HOME", str(launcher.parent.parent))
spark = roundel.configure(builder).getOrCreate()
source = spark.sparkContext.parallelize([], 4).mapPartitionsWithIndex(rows)
estimator = NeuralRegressor(featuresCols=["x"], epochs=2, numWorkers=2, verbose=False)
model = estimator.fit(spark.createDataFrame(source, "x double, label double"))
print(json.dumps({"speculated": mark.exists(), "rows": [epoch["rows"] for epoch in model.history]}))
