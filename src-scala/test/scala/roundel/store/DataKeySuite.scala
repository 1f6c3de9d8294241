package roundel.store

import java.nio.file.{Files, Path}

import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.functions.{col, udf}

import roundel.SparkSuite

class DataKeySuite extends SparkSuite {
  private def newCsv(): Path =
    Files.write(newFolder().resolve("a.csv"), "a,b,s,d\n1,2.5,x,2020-01-02\n".getBytes)

  private def read(file: Path, options: (String, String)*) = spark.read.option("header", "true")
    .options(options.toMap).schema("a int, b double, s string, d date").csv(file.getParent.toString)

  private lazy val file = newCsv()

  private def table = read(file)

  private def key(data: DataFrame): String = DataKey.of(data).fold(fail(_), identity)

  private def assertNoKey(reason: String, data: DataFrame) =
    assert(DataKey.of(data).swap.exists(_.contains(reason)), DataKey.of(data))

  private val queries = Seq[() => DataFrame](
    () => table,
    () => table.select("a", "b"),
    () => table.select("b", "a"),
    () => table.where("a > 1"),
    () => table.where("a > 2"),
    () => table.where("a >= 2"),
    () => table.where("s = 'null'"),
    () => table.where("s = null"),
    () => table.where("a between 1 and 3 and d < '2021-01-01' and s in ('x', 'y')"),
    () => table.selectExpr("cast(b as int) v"),
    () => table.selectExpr("try_cast(s as int) v"),
    () => table.selectExpr("log1p(b) v", "nvl(s, 'none') s", "month(d) m", "to_date(s) t"),
    () => table.selectExpr("case when a = 1 then 1.5 end v", "to_timestamp(s, 'yyyy') t"),
    () => table.selectExpr("explode(array(a, a + 1)) v"),
    () => table.na.drop().na.fill(0).distinct().orderBy("a").repartition(3),
    () => table.groupBy("s").avg("b"),
    () => table.groupBy("s").max("b"),
    () => table.union(table),
    () => table.as("l").join(table.as("r").hint("broadcast"), "a").select("l.b"),
    () => table.as("l").join(table.as("r"), "a").select("r.b"),
    () => table.as("l").join(table.as("r"), Seq("a"), "left").select("r.b"),
    () => read(file, "nullValue" -> "x"),
    () => spark.range(5).toDF(),
    () => spark.range(6).toDF(),
    () => spark.createDataFrame(Seq(1 -> "a")),
    () => spark.createDataFrame(Seq(1 -> "b")))

  test("a query that is built again has the same key, and any other has another") {
    val keys = queries.map(query => key(query()))
    assert(queries.map(query => key(query())) == keys)
    assert(keys.distinct == keys)
  }

  test("a view has the key of its query") {
    table.createOrReplaceTempView("source")
    assert(key(spark.sql("select a from source")) == key(table.select("a")))
  }

  test("settings that can change rows change the key, and the others do not") {
    val usual = key(table)
    val flipped = (!spark.conf.get("spark.sql.ansi.enabled").toBoolean).toString
    Seq(
      "spark.sql.session.timeZone" -> "Pacific/Chatham",
      "spark.sql.ansi.enabled" -> flipped,
      "spark.sql.legacy.timeParserPolicy" -> "LEGACY").foreach { case (name, value) =>
      assert(withSetting(name, value)(key(table)) != usual)
    }
    assert(withSetting("spark.sql.adaptive.enabled", "false")(key(table)) == usual)
  }

  test("a file's path, length and time are all in the key") {
    val source = newCsv()
    def after(change: => Any, time: Long = 5000) = {
      change
      source.getParent.toFile.listFiles.foreach(_.setLastModified(time))
      key(read(source))
    }
    val keys = Seq(
      after(()),
      after((), time = 6000),
      after(Files.write(source, "a,b,s,d\n".getBytes)),
      after(Files.move(source, source.resolveSibling("b.csv"))))
    assert(keys.distinct == keys)
  }

  test("a DataFrame whose files changed under it has no key, nor has one that reads a cache") {
    val source = newCsv()
    val stale = read(source).cache()
    Files.write(source, "a,b,s,d\n".getBytes)
    assertNoKey("a.csv has changed", stale)
    assertNoKey("cache", read(source).select("a"))
  }

  test("chance, the clock, the user's code and the order of rows leave a query without a key") {
    Seq(
      "Rand" -> table.selectExpr("rand(1)"),
      "CurrentDate" -> table.where("d < current_date()"),
      "CurrentTimestamp" -> table.selectExpr("unix_timestamp()"),
      "today" -> table.where("d < 'today'"),
      "today" -> table.selectExpr("to_date(concat('to', 'day'))"),
      "today" -> table.selectExpr("to_timestamp(s)"),
      "ScalaUDF" -> table.select(udf((a: Int) => a).apply(col("a"))),
      "Reflect" -> table.selectExpr("reflect('java.lang.System', 'nanoTime')"),
      "RDD" -> line(10),
      "Limit" -> table.limit(1),
      "Sample" -> table.sample(0.5, 1),
      "Deduplicate" -> table.dropDuplicates("a"),
      "First" -> table.selectExpr("first(a)"),
      "LogicalRelation" -> table.select("_metadata.file_block_start"),
      "ignoreCorruptFiles" -> read(file, "ignorecorruptfiles" -> "true")).foreach {
      case (reason, data) => assertNoKey(reason, data)
    }
  }
}
