package roundel.ml

import org.apache.spark.SparkException
import org.apache.spark.ml.feature.{HashingTF, StringIndexer}
import org.apache.spark.ml.functions.array_to_vector
import org.apache.spark.ml.linalg.{Vector, Vectors}
import org.apache.spark.sql.{DataFrame, Row}
import org.apache.spark.sql.functions._

import roundel.{nn, SparkSuite}
import roundel.util.Json

/** Column types, names and invalid values. */
class InputsSuite extends SparkSuite {
  private def numbered(expressions: String*): DataFrame =
    spark.range(0, 24, 1, 2).selectExpr(expressions :+ "double(id) as y": _*)

  private def reading(columns: String*) = quickRegressor.setFeaturesCols(columns.toArray)

  private def columnsOf(model: NeuralRegressionModel): Seq[String] =
    Json.elements(Json.parse(model.summaryJson).get("columns"))
      .map(column => s"${column.get("name").asText}:${column.get("role").asText}")

  test("every numeric type gives the model that doubles give") {
    def predictions(expression: String) = {
      val data = numbered(s"$expression as x")
      doubles(reading("x").fit(data).transform(data))
    }
    val scalar = predictions("double(id % 2)")
    val types = Seq("boolean", "byte", "short", "int", "long", "float", "decimal(38, 18)")
    types.foreach(to => assertClose(predictions(s"cast(id % 2 as $to)"), scalar, 1e-6))

    val flat = predictions("array(double(id), 1, id % 3, 2)")
    assertClose(predictions("cast(array(id, 1, id % 3, 2) as array<decimal(9, 2)>)"), flat, 1e-6)
    assertClose(predictions("array(array(id, 1), array(id % 3, 2))"), flat, 1e-6)
  }

  test("dense, sparse and mixed vectors and arrays give equal predictions") {
    val dense = Seq.tabulate(20)(i => Vectors.dense((i % 2).toDouble, 0, (i % 5).toDouble))
    def frame(form: (Vector, Int) => Vector) =
      spark.createDataFrame(dense.zipWithIndex.map { case (v, i) => form(v, i) -> i }).toDF(
        "x",
        "y")
    val model = reading("x").fit(frame((v, i) => if (i % 3 == 0) v.toSparse else v))
    val expected = doubles(model.transform(frame((v, _) => v)))
    assert(expected.distinct.size == 10)
    assertClose(doubles(model.transform(frame((v, _) => v.toSparse))), expected, 1e-5)
    val arrays = spark.createDataFrame(dense.map(v => Tuple1(v.toArray))).toDF("x")
    assertClose(doubles(model.transform(arrays)), expected, 1e-5)
  }

  test("hashed text, 2^18 wide, trains and scores") {
    val words = numbered("array(string(id), string(id % 3)) as words")
    val data = new HashingTF().setInputCol("words").setOutputCol("x").transform(words)
    val model = reading("x").fit(data)
    assert(model.numFeatures == 1 << 18)
    assert(doubles(model.transform(data)).distinct.size > 1)
  }

  test("names resolve as in Spark, and a column may have a dot in its own name") {
    val data = numbered("named_struct('b', id) as a", "id as `c.d`", "id as `e f`", "id as Gh")
    val names = Seq("A.b", "c.d", "e f", "gH")
    val model = reading(names: _*).fit(data)
    assert(columnsOf(model) == names.map(_ + ":feature"))
    val scored = model.transform(data)
    assert(scored.columns.toSeq == data.columns.toSeq :+ "prediction")
    assertClose(data.collect().map(model.predict(_: Row)), doubles(scored), 1e-5)
    assert(reading("`c.d`").fit(data).numFeatures == 1)
  }

  test("a missing or ambiguous column is refused, as is another case where case counts") {
    assertRefused("'z'", "x, y")(reading("z").fit(line(4)))
    assertRefused("'x'", "ambiguous")(reading("x").fit(numbered("id as x", "id as X")))
    assertRefused("'features'", "featuresCols") {
      new NeuralRegressor().setFeaturesCol("features").fit(line(4))
    }
    withSetting("spark.sql.caseSensitive", "true")(assertRefused("'X'")(reading("X").fit(line(4))))
  }

  test("a type that does not suit its role is refused by name, with the remedy") {
    val data =
      numbered("id as x", "'7' as s", "current_date() as d", "map(1, 2) as m", "x'ff' as b")
    assertRefused("'s'", "string", "categoricalCols", "inferSchema")(reading("x", "s").fit(data))
    assertRefused("'d'", "date", "categoricalCols")(reading("d").transformSchema(data.schema))
    assertRefused("'m'", "map<int,int>")(reading("m").fit(data))
    assertRefused("'b'", "binary")(reading("b").fit(data))
    assertRefused("'y'", "double", "cast")(regressor.setCategoricalCols(Array("y")).fit(data))
    assertRefused("'s'", "StringIndexer")(regressor.setLabelCol("s").fit(data))
    assertRefused("'x'", "booleans")(regressor.setValidationIndicatorCol("x").fit(data))
  }

  test("a category is the same as int and as long, and as a string is an error") {
    val model = reading().setCategoricalCols(Array("c")).fit(numbered("int(id % 3) as c"))
    val expected = doubles(model.transform(numbered("int(id % 3) as c")))
    assert(expected.distinct.size == 3)
    assert(doubles(model.transform(numbered("id % 3 as c"))) == expected)
    assertRefused("'c'", "integer", "string")(model.transform(numbered("string(id % 3) as c")))
    assertRefused("'c'", "integer", "string")(model.predict(Row("1")))
  }

  test("empty, non-ASCII and null strings, and dates, are categories of their own") {
    val data = numbered(
      "array('', 'żółć', 'zolc', null)[id % 4] as s",
      "date_add(date'2020-01-01', int(id % 3)) as d")
    val model = reading().setCategoricalCols(Array("s", "d")).fit(data)
    val scored = doubles(model.transform(data))
    assert(scored.distinct.size == 12)
    assertClose(data.collect().map(row => model.predict(Row(row(0), row(1)))), scored, 1e-5)
  }

  test("featuresCol is read by default, or beside the lists if it is set") {
    val data =
      numbered("id as x", "id % 2 as c").withColumn("features", array_to_vector(array("y")))
    def plain = new NeuralRegressor().setLabelCol("y").setEpochs(1).setVerbose(false)
    assert(columnsOf(plain.fit(data)) == Seq("features:feature"))
    assert(columnsOf(plain.setCategoricalCols(Array("c")).fit(data)) == Seq("c:category"))
    assert(columnsOf(plain.setFeaturesCols(Array("x")).setFeaturesCol("features").fit(data)) ==
      Seq("features:feature", "x:feature"))

    val network = nn.Network(nn.concat(nn.input("c").embedding(2), nn.input("x")).dense(1))
    assert(columnsOf(plain.setNetwork(network).fit(data)) == Seq("x:feature", "c:category"))
  }

  for ((what, expression) <- Seq(
      "number" -> "if(id = 23, null, id)",
      "element" -> "array(1, if(id = 23, double('nan'), id))",
      "array" -> "if(id = 23, null, array(1, id))",
      "magnitude" -> "if(id = 23, 1e300, id)",
      "width" -> "if(id = 23, array(1, 2, 3), array(1, 2, 3, id))",
      "inner array" -> "array(array(1), if(id = 23, null, array(id)))")) {
    test(s"an invalid $what follows handleInvalid") {
      val data = numbered(s"$expression as x")
      assertRefused("'x'", "handleInvalid")(reading("x").fit(data))
      assert(reading("x").setHandleInvalid("keep").fit(data).history.last.rows == 24)

      val model = reading("x").setHandleInvalid("skip").fit(data)
      assert(model.skippedRows == 1 && model.history.last.rows == 23)
      assert(doubles(model.transform(data), "y") == (0 until 23).map(_.toDouble))
      assertRefused("'x'")(model.predict(data.collect().last))
      assert(doubles(model.setHandleInvalid("keep").transform(data)).count(!_.isNaN) == 24)
      assertFails[SparkException]("'x'", "handleInvalid") {
        model.setHandleInvalid("error").transform(data).collect()
      }
    }
  }

  test("a null label follows handleInvalid in fit, and is never looked at in transform") {
    val data = numbered("id as x").withColumn("y", when(col("x") > 0, col("y")))
    assertRefused("label column 'y'", "null", "handleInvalid")(reading("x").fit(data))
    for (policy <- Seq("skip", "keep")) {
      val model = reading("x").setHandleInvalid(policy).fit(data)
      assert(model.skippedRows == 1 && model.history.last.rows == 23)
      assert(model.transform(data).collect().length == 24)
    }
  }

  test("a category with 50 million values is refused without reading them all") {
    val reads = spark.sparkContext.longAccumulator
    val counted = udf((id: Long) => { reads.add(1); id }).asNondeterministic()
    val data = spark.range(0, 50000000, 1, 2).select(counted(col("id")).as("c"), lit(1).as("y"))
    assertRefused("'c'", "1000000 distinct", "hash")(
      reading().setCategoricalCols(Array("c")).fit(data))
    assert(reads.sum < 2100000)
  }

  test("with maxSize, more values than a profile holds are counted in a shuffle") {
    val data = spark.range(0, 1100000, 1, 2).selectExpr("if(id < 60, id % 3, id) as c", "1 as y")
    val estimator = regressor.setFeaturesCols(Array.empty[String]).setCategoricalCols(Array("c"))
      .setNetwork(nn.Network(nn.input("c").embedding(1))).setEpochs(1).setBatchSize(100000)
    val table = estimator.setMaxSize(3).fit(data).embeddings("c").collect().map(_.get(0))
    assert(table.toSeq == Seq[Any](null, null, null, null, null, 0L, 1L, 2L))
    assertRefused("'c'", "store")(estimator.setMaxSize(1050000).fit(data))
  }

  test("a source that gives other rows each time is trained on as it was counted") {
    val seen = spark.sparkContext.collectionAccumulator[String]
    val draw = udf { () =>
      val value = java.util.UUID.randomUUID.toString
      seen.add(value)
      value
    }.asNondeterministic()
    val data = numbered("id").sample(0.5, seed = 1).withColumn("c", draw())
    val model = reading().setCategoricalCols(Array("c")).setNumWorkers(2).fit(data)
    val known = seen.value.toArray.toSeq.map(value => model.predict(Row(value)))
    assert(known.size > 1 && model.history.forall(_.rows == known.size))
    assert(known.distinct.size == known.size && !known.contains(model.predict(Row("unseen"))))
  }

  test("a classifier has the classes that StringIndexer found, even if its rows lack one") {
    val named = numbered("id as x", "if(id = 0, 'rare', string(id % 2)) as name")
    val data =
      new StringIndexer().setInputCol("name").setOutputCol("label").fit(named).transform(named)
    assert(
      classifier.setFeaturesCols(Array("x")).setEpochs(1).fit(data.where("x > 0")).numClasses == 3)
  }

  test("a null vector is skipped") {
    val data = numbered("id").withColumn("x", when(col("id") > 0, array_to_vector(array("y"))))
    assert(reading("x").setHandleInvalid("skip").fit(data).transform(data).collect().length == 23)
  }

  test("the user's query runs once") {
    val reads = spark.sparkContext.longAccumulator
    val counted = udf((x: Double) => { reads.add(1); x }).asNondeterministic()
    val model = quickRegressor.setNumWorkers(2).fit(line(100).withColumn("x", counted(col("x"))))
    assert(reads.sum == 100 && model.history.last.rows == 100)
  }
}
