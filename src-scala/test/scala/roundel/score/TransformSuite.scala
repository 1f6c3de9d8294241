package roundel.score

import java.io.ByteArrayOutputStream

import org.apache.spark.ml.param.ParamMap
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.functions._

import roundel.jni.Library

class TransformSuite extends ScoringSuite {
  test("no job runs before an action, and the schema is that of transformSchema") {
    val data = clouds(3, 10)
    val estimator = classifier.setEpochs(1)
    val fitted = estimator.fit(data)
    val schema = assertNoJob(fitted.transform(data).schema)
    assert(schema == fitted.transformSchema(data.schema))
    assert(schema.simpleString == estimator.transformSchema(data.schema).simpleString)
    assert(fitted.setRawPredictionCol("").transform(data).columns.drop(2).toSeq ==
      Seq("probability", "prediction"))
  }

  test("other columns pass through unchanged, in order, across many blocks") {
    val data =
      table(10000).selectExpr("*", "null as nothing", "map(id, array(note)) as m", "'' as y")
    val rows = model.transform(data).collect()
    assert(rows.toSeq.map(_.toSeq.init) == data.collect().toSeq.map(_.toSeq))
    assertScored(rows, 10000)
  }

  test("input_file_name() above the operator gives each row's own file") {
    val path = newFolder().resolve("table").toString
    table(9000).repartition(3).write.json(path)
    val files = spark.read.json(path).coalesce(1)
    def named(data: DataFrame) = data.select(col("id"), input_file_name()).collect().toSeq
    assert(named(files).map(_.getString(1)).distinct.size == 3)
    assert(named(model.transform(files)) == named(files))
  }

  test("a task that coalesces many partitions holds one scorer at a time") {
    val parts = spark.range(0, 40, 1, 40).selectExpr("id / 100 as x")
    val handles = udf(() => Library.liveHandles()).asNondeterministic()
    for (data <- Seq(parts.selectExpr("x + 1 as x").where("x > 0"), parts.cache())) {
      val counts = model.transform(data).coalesce(1).select(handles()).collect().map(_.getLong(0))
      assert(counts.length == 40 && counts.last <= counts.head)
    }
    parts.unpersist()
  }

  test("an empty frame gives no rows") {
    assert(model.transform(table(10).where("x < 0")).collect().isEmpty)
    assert(model.transform(table(0)).collect().isEmpty)
  }

  test("the operator counts rows, skipped rows and blocks, of which some may be all skipped") {
    val data = table(20000).withColumn("x", when(col("id") >= 9000, col("x")))
    val scored = model.copy(ParamMap.empty).setHandleInvalid("skip").transform(data)
    assert(scored.collect().map(_.getLong(0)).toSeq == (9000L until 20000L))
    val metrics = operators(scored).head.metrics
    assert(Seq("numOutputRows", "numSkippedRows", "numBlocks").map(metrics(_).value) ==
      Seq(11000L, 9000L, 6L))
    assert(metrics("scoringTime").value > 0)
  }

  test("filters on inputs and the pruning of columns and fields reach the scan") {
    val nested = table(100).selectExpr("id", "note", "struct(x, note as other) as s", "x as y")
    val path = parquet(nested)
    val fitted = quickRegressor.setFeaturesCols(Array("s.x")).fit(nested)
    def query = fitted.transform(spark.read.parquet(path))
      .where("id > 89 and prediction > -1e9").select("prediction")

    val scan = Plans.collect(query.queryExecution.executedPlan) { case s: FileSourceScanExec => s }
    assert(scan.head.requiredSchema.simpleString == "struct<id:bigint,s:struct<x:double>>")
    assert(scan.head.metadata("PushedFilters").contains("GreaterThan(id,89)"))
    assert(query.collect().length == 10)

    withSetting("spark.sql.sources.useV1SourceList", "") {
      withSetting("spark.sql.maxMetadataStringLength", "1000") {
        val plan = query.queryExecution.executedPlan.toString
        assert(plan.contains("BatchScan") && plan.contains("GreaterThan(id,89)"))
      }
    }
  }

  test("a scored frame joins itself, under adaptive execution") {
    val scored = model.transform(table(50))
    val joined = scored.as("a").join(scored.as("b"), expr("a.id = b.id + 1"))
    for (side <- Seq("a", "b")) {
      assertScored(joined.select(s"$side.x", s"$side.prediction").collect(), 49)
    }
    assert(joined.queryExecution.executedPlan.toString.contains("AdaptiveSparkPlan"))
    assert(scored.union(scored).groupBy("id", "prediction").count().count() == 50)
  }

  test("a cached result serves the same transform again") {
    val data = table(30)
    val cached = model.transform(data).cache()
    try {
      assertScored(cached.collect(), 30)
      assert(operators(model.transform(data)).isEmpty)
      assert(operators(quickRegressor.fit(line(10)).transform(data)).size == 1)
    } finally cached.unpersist()
  }

  test("an input that the optimizer turns into a literal is scored") {
    assertScored(model.transform(table(5).withColumn("x", lit(0.25))).collect(), 5)
  }

  test("a model reads the column that its featuresCol is set to") {
    val data = clouds(2, 10)
    val fitted = classifier.setEpochs(1).fit(data)
    val expected = fitted.transform(data).collect().toSeq
    val renamed = data.withColumnRenamed("features", "other")
    assert(fitted.setFeaturesCol("other").transform(renamed).collect().toSeq == expected)
  }

  test("a session without the strategy still scores") {
    model.transform(table(20)).createGlobalTempView("scored")
    val elsewhere = spark.newSession().table("global_temp.scored")
    assert(operators(elsewhere).isEmpty)
    assertScored(elsewhere.collect(), 20)
  }

  test("a stream is scored by the same operator, and cannot be fitted") {
    val stream = spark.readStream.schema(table(1).schema).parquet(parquet(table(30)))
    val query = model.transform(stream).writeStream
      .option("checkpointLocation", newFolder().toString)
      .format("memory").queryName("streamed").start()
    try query.processAllAvailable()
    finally query.stop()
    assertScored(spark.table("streamed").collect(), 30)

    val explained = new ByteArrayOutputStream
    Console.withOut(explained)(query.explain())
    assert(explained.toString.contains("RoundelScore"))
    assertRefused("stream")(regressor.fit(stream))
  }

  test("a model is broadcast and opened once, and 200 tasks that end early free their scorers") {
    def broadcast = operators(model.transform(table(1))).head.score.scoring.model
    assert(broadcast eq broadcast)
    model.transform(table(1)).collect()
    val before = Library.liveHandles()
    val sources = Seq(table(10000), spark.read.parquet(parquet(table(10000))))
    for (_ <- 1 to 100; data <- sources)
      assert(model.transform(data).limit(1).collect().length == 1)
    assert(Library.liveHandles() <= before)
  }
}
