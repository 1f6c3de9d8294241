package roundel.score

import org.apache.spark.ml.param.ParamMap
import org.apache.spark.sql.Row

/** A model as a SQL function. */
class FunctionSuite extends ScoringSuite {
  override protected def beforeAll(): Unit = {
    super.beforeAll()
    model.registerFunction("f")
    model.copy(ParamMap.empty).setHandleInvalid("skip").registerFunction("or_null")
    val data = table(100).selectExpr("*", "if(id % 2 = 0, x, null) as gaps")
    spark.read.parquet(parquet(data)).createTempView("t")
  }

  private def expected(x: Double) = model.predict(Row(x))

  test("a call in a select list is scored in batches, once however often it stands") {
    val query = spark.sql("select x, f(x) as prediction, f(x) + 1 from t")
    assertScored(query.collect(), 100)
    assert(operators(query).map(_.supportsColumnar) == Seq(true))
  }

  test("calls in aggregates, in filters and in each other are scored in batches") {
    val all = (0 until 100).map(id => expected(id / 100.0))
    val middle = all.sorted.slice(49, 51).sum / 2
    val cases = Seq(
      "select sum(f(x)) from t" -> all.sum,
      s"select double(count(*)) from t where f(x) > $middle" -> 50.0,
      "select max(f(f(x))) from t" -> all.map(expected).max,
      "select f(max(x)) + 0 * min(f(x)) from t" -> all.last)
    for ((text, value) <- cases) {
      val query = spark.sql(text)
      assertClose(query.collect().map(_.getDouble(0)), Seq(value), 1e-3)
      assert(operators(query).nonEmpty, text)
    }
  }

  test("a call in a filter is scored once, and only the columns needed are read") {
    val query = spark.sql("select id from t where f(x) between -1e9 and 1e9")
    assert(query.collect().length == 100)
    val plan = query.queryExecution.executedPlan
    assert(operators(query).size == 1 && !plan.exists(
      _.expressions.exists(_.exists(_.isInstanceOf[Predict]))))
    assert(plan.collectLeaves().head.output.map(_.name) == Seq("id", "x"))
  }

  test("a guard keeps invalid rows from the model, wherever the call stands") {
    val queries = Seq(
      "select count(if(gaps is null, null, f(gaps))) from t",
      "select count(case when gaps is not null then f(gaps) > 0 and f(gaps) < 1 end) from t",
      "select count(*) from t where gaps is not null and f(gaps) > -1e9",
      "select count(f(gaps)) filter (where gaps is not null) from t",
      "select 100 - count(*) from t where gaps is null or f(gaps) > 1e9",
      "select count(*) from t a join t b on a.id = b.id and a.id < 50 and f(a.x + b.x) > -1e9",
      "select count(*) from (select f(gaps) p from t where gaps is not null group by f(gaps))",
      "select count(or_null(gaps)) from t",
      "select count(or_null(gaps + 1)) from t")
    queries.foreach(text => assert(spark.sql(text).head().getLong(0) == 50, text))
  }

  test("literals, nulls and local rows can be arguments") {
    val row = spark.sql("select f(0.5), or_null(null), f(v) from values (2) as local(v)").head()
    assert(row == Row(expected(0.5), null, expected(2)))
  }

  test("a classifier gives its prediction, or the output that is named") {
    val data = clouds(3, 10)
    val fitted = classifier.setEpochs(1).fit(data)
    fitted.registerFunction("kind")
    fitted.registerFunction("odds", "probability")
    assert(data.selectExpr("kind(features)", "odds(features)").collect().toSeq ==
      fitted.transform(data).select("prediction", "probability").collect().toSeq)
    assertRefused("'odd'", "probability")(fitted.registerFunction("odds", "odd"))
  }

  test("wrong arguments are refused when the query is analyzed") {
    assertRefused("takes 1 arguments, x", "given 2")(spark.sql("select f(x, x) from t"))
    assertRefused("'x'", "string")(spark.sql("select f(note) from t"))
  }
}
