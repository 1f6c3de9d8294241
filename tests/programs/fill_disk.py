"""Leaves a fit's store, and then its spill, too little room, and reports what became of them."""

import json
import resource
import shutil
import sys
import time
from pathlib import Path

from pyspark.sql import SparkSession

import roundel
from roundel.ml import NeuralRegressor

ROOM = 1 << 20

disk, source = Path(sys.argv[1]), sys.argv[2]
builder = SparkSession.builder.config("spark.local.dir", str(disk / "spark"))
spark = roundel.configure(builder).config("spark.roundel.worker.memory", "2m").getOrCreate()
estimator = NeuralRegressor(featuresCols=["x"], labelCol="y", epochs=1, numWorkers=1)
# Unpacks the native library and Parquet's codec while there is room.
data = spark.read.parquet(source)
estimator.fit(data.limit(10))

if disk.is_mount():
    (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - ROOM))
else:
    resource.prlimit(spark.sparkContext._gateway.proc.pid, resource.RLIMIT_FSIZE, (ROOM, ROOM))


def files():
    return {path for path in disk.rglob("*") if path.is_file()}


def error_of(fit):
    try:
        fit()
    except roundel.RoundelError as error:
        return str(error)
    return "The fit succeeded."


before = files()
report = {
    "spill": error_of(lambda: estimator.fitOnParquet(source)),
    "store": error_of(lambda: estimator.setStore(disk / "store").fit(data)),
}
logs = set(disk.glob("store/runs/*/*.json"))
report["outcomes"] = [json.loads(log.read_text())["outcome"] for log in logs]

# Spark deletes a shuffle's files in the background.
deadline = time.monotonic() + 30
while (left := files() - before - logs) and time.monotonic() < deadline:
    time.sleep(0.1)
print(json.dumps(report | {"left": [str(path) for path in left]}))
spark.stop()
