package roundel.parquet

import java.io.{File, RandomAccessFile}
import java.nio.file.{Files, Paths}
import java.util.concurrent.atomic.AtomicLong

import org.apache.spark.scheduler.{SparkListener, SparkListenerTaskEnd}
import org.apache.spark.sql.{DataFrame, Row}
import org.apache.spark.sql.functions._

import roundel.{JavaUser, RoundelException, SparkSuite}
import roundel.ml.{NeuralEstimator, ProgressListener}
import roundel.util.closing

class FitOnParquetSuite extends SparkSuite {
  private def saved(data: DataFrame, options: (String, String)*): String = {
    val path = newFolder().resolve("table").toString
    data.write.options(options.toMap).parquet(path)
    path
  }

  private def parts(path: String): Seq[File] =
    filesUnder(new File(path)).filter(_.getName.endsWith(".parquet")).sorted

  /** A folder with a file for each DataFrame, named 0.parquet and so on. */
  private def filesOf(frames: DataFrame*): String = {
    val folder = newFolder()
    frames.zipWithIndex.foreach { case (data, i) =>
      Files.move(parts(saved(data.coalesce(1))).head.toPath, folder.resolve(s"$i.parquet"))
    }
    folder.toString
  }

  private def numbered(rows: Long, partitions: Int = 1) =
    spark.range(0, rows, 1, partitions).select(col("id") / rows as "x", col("id") * 2 / rows as "y")

  private val SmallRowGroups = "parquet.block.size" -> "8192"

  test("all three estimators learn from a folder, and Java can call them") {
    val path = saved(line(600))
    assert((JavaUser.fitOnParquet(path, newFolder().toString) - 3).abs < 0.2)
    val general = new NeuralEstimator().setFeaturesCols(Array("x")).setLabelCols(Array("y"))
    val history = general.setVerbose(false).fitOnParquet(path).history
    assert(history.head.rows == 600 && history.last.loss < history.head.loss / 10)

    val sorted = clouds(classes = 3, rowsEach = 300)
    val scored = classifier.setNumWorkers(3).fitOnParquet(saved(sorted)).transform(sorted)
    assert(scored.where("label = prediction").count() > 0.93 * 900)
  }

  test("one row group serves any number of workers, which change only the rounding") {
    val file = parts(saved(numbered(20000))).head.toString
    def fit(workers: Int) = quickRegressor.setValidationFraction(0.1).setBatchSize(2000)
      .setNumWorkers(workers).fitOnParquet(file)
    val (one, three) = (fit(1), fit(3))
    assert(three.devices.length == 3 && three.history.head.rows == one.history.head.rows)
    assertClose(weights(three), weights(one), 1e-4)
    assert(weights(fit(3)) == weights(three))
  }

  test("more workers than rows is fine") {
    assert(quickRegressor.setNumWorkers(4).fitOnParquet(saved(numbered(2))).history.head.rows == 2)
  }

  test("ranks that start within a file read the bytes that were profiled, nulls included") {
    val data = spark.range(0, 30000, 1, 2).select(
      when(col("id") % 7 =!= 0, rand(1)) as "x",
      when(col("id") % 5 =!= 0, array(col("id"), when(col("id") % 3 =!= 0, rand(2)))) as "list",
      when(col("id") % 11 =!= 0, (col("id") % 9).cast("string")) as "code",
      when(col("id") % 13 =!= 0, col("id") % 4) as "level",
      rand(3) as "y")
    val estimator = quickRegressor.setFeaturesCols(Array("x", "list")).setHandleInvalid("keep")
      .setCategoricalCols(Array("code", "level")).setNumWorkers(4).setBatchSize(5000)
    val path = saved(data, SmallRowGroups)
    val vectorized = estimator.fitOnParquet(path)
    assert(vectorized.history.head.rows == 30000)
    withSetting("spark.sql.parquet.enableVectorizedReader", "false") {
      assert(weights(estimator.fitOnParquet(path)) == weights(vectorized))
    }
  }

  test("no row is shuffled") {
    val path = saved(numbered(100000, partitions = 2))
    val (records, ranks) = (new AtomicLong, new AtomicLong)
    val listener = new SparkListener {
      override def onTaskEnd(end: SparkListenerTaskEnd): Unit = {
        records.addAndGet(end.taskMetrics.shuffleWriteMetrics.recordsWritten)
        if (records.get > 0 && end.taskType == "ResultTask") ranks.incrementAndGet()
      }
    }
    spark.sparkContext.addSparkListener(listener)
    try {
      quickRegressor.setNumWorkers(1).setBatchSize(10000).fitOnParquet(path)
      eventually(assert(ranks.get == 2, "one task merges the profiles, and one trains"))
      assert(records.get == 2, "a profile for each file")
    } finally spark.sparkContext.removeSparkListener(listener)
  }

  test("partition folders give columns, and many footers are read in a job") {
    val path = newFolder().resolve("table").toString
    spark.range(0, 800, 1, 1)
      .select(
        col("id") % 20 as "x",
        concat(lit("a b/"), col("id") % 2) as "c",
        col("id") % 20 as "y")
      .write.partitionBy("c", "x").parquet(path)
    val model = regressor.setCategoricalCols(Array("c")).setEpochs(30).fitOnParquet(path)
    assert(model.history.head.rows == 800)
    assert((model.predict(Row(15, "a b/1")) - 15).abs < 1)
  }

  test("plain subfolders and globs are read, and empty or hidden files are passed over") {
    val path = filesOf(numbered(100), numbered(0).drop("y"), numbered(30))
    Files.createDirectory(Paths.get(path, "deeper"))
    Files.move(Paths.get(path, "2.parquet"), Paths.get(path, "deeper", "2.parquet"))
    Files.createFile(Paths.get(path, "3.parquet"))
    Files.write(Paths.get(path, "_notes"), Array[Byte](1))
    assert(quickRegressor.fitOnParquet(path).history.head.rows == 130)
    assert(quickRegressor.fitOnParquet(s"$path/[0-1].parquet").history.head.rows == 100)
    assertRefused("no rows", "1.parquet")(quickRegressor.fitOnParquet(s"$path/1.parquet"))
  }

  test("files may differ in the order, case and width of their columns, and in other columns") {
    val ids = spark.range(200)
    val first = ids.selectExpr("cast(id as int) x", "cast(id % 3 as byte) c", "id y")
    val second = ids.selectExpr("'other' z", "cast(id as float) y", "id % 3 c", "id * 1.0 X")
    val estimator = quickRegressor.setCategoricalCols(Array("c"))
    val mixed = estimator.fitOnParquet(filesOf(first, second))
    assert(weights(mixed) == weights(estimator.fitOnParquet(filesOf(first, first))))
  }

  test("a column that one file lacks, or holds as another kind, is refused with that file") {
    val whole = numbered(50).withColumn("c", lit(1))
    val estimator = quickRegressor.setCategoricalCols(Array("c")).setHandleInvalid("keep")
    assertRefused("1.parquet", "Cannot find the feature column 'x'") {
      estimator.fitOnParquet(filesOf(whole, whole.drop("x")))
    }
    assertRefused("'c' is of kind string in", "1.parquet, but integer in", "0.parquet") {
      estimator.fitOnParquet(filesOf(whole, whole.withColumn("c", lit("1"))))
    }
  }

  test("fields of structs and names with dots are found, and a missing field is refused") {
    val flat = numbered(300)
    val nested = flat.select(struct(lit("z") as "z", col("x")) as "s", col("y") as "the.y")
    val estimator = quickRegressor.setFeaturesCols(Array("s.x")).setLabelCol("the.y")
    val expected = weights(quickRegressor.fitOnParquet(saved(flat)))
    assert(weights(estimator.fitOnParquet(saved(nested))) == expected)
    val lacking = nested.withColumn("s", col("s").dropFields("x"))
    assertRefused("1.parquet", "'s.x'")(estimator.fitOnParquet(filesOf(nested, lacking)))
  }

  test("a bad row is named by its file and its place there") {
    val bad =
      spark.range(0, 9000, 1, 1).select(when(col("id") =!= 7654, rand(1)) as "x", col("id") as "y")
    val path = filesOf(numbered(100))
    Files.move(parts(saved(bad, SmallRowGroups)).head.toPath, Paths.get(path, "$1.parquet"))
    assertRefused("'x'", s"row 7654 of file:$path/$$1.parquet")(quickRegressor.fitOnParquet(path))
  }

  for ((part, offset) <- Seq[(String, Long => Long)]("footer" -> (_ - 8), "page" -> (_ / 4))) {
    test(s"a corrupt $part is an error that names the file, even under ignoreCorruptFiles") {
      val path = filesOf(Seq.fill(2)(line(2000)): _*)
      closing(new RandomAccessFile(s"$path/1.parquet", "rw")) { file =>
        file.seek(offset(file.length))
        file.writeInt(0x12345678)
      }
      withSetting("spark.sql.files.ignoreCorruptFiles", "true") {
        assertFails[RoundelException](s"Cannot read the Parquet file file:$path/1.parquet") {
          quickRegressor.fitOnParquet(path)
        }
      }
      eventually(assert(!filesUnder(localDir.toFile).exists(_.getName.contains("shuffle"))))
    }
  }

  test("a stray file among many is named too") {
    val path = saved(numbered(200, partitions = 20))
    Files.write(Paths.get(path, "notes.txt"), "not what it should be".getBytes)
    assertFails[RoundelException](s"Cannot read the Parquet file file:$path/notes.txt") {
      quickRegressor.fitOnParquet(path)
    }
  }

  test("a file that changes between the profile and the training is named") {
    val path = filesOf(numbered(100))
    val rewriter: ProgressListener = _ => new File(path, "0.parquet").setLastModified(1000): Unit
    assertFails[RoundelException](s"$path/0.parquet changed during the fit") {
      quickRegressor.setVerbose(true).fitOnParquet(spark, path, rewriter)
    }
  }

  test("a missing path, an empty folder and a table with a log are refused without a job") {
    val folder = newFolder()
    def refused(path: Any, reason: String) =
      assertNoJob(assertRefused(path.toString, reason)(regressor.fitOnParquet(path.toString)))
    refused(folder.resolve("absent"), "does not exist")
    refused(folder, "no data")
    Files.createDirectory(folder.resolve("_delta_log"))
    refused(folder, "pass the DataFrame to fit")
  }

  test("a table with a log is refused from above, from within and through a glob") {
    val table = new File(saved(line(20)))
    val partition = new File(table, "year=2024")
    assert(partition.mkdir() && new File(table, "_delta_log").mkdir())
    val file = Files.copy(parts(table.toString).head.toPath, partition.toPath.resolve("a.parquet"))
    for (path <- Seq(table.getParent, partition.toString, s"$table/*.parquet", s"$table/*")) {
      assertRefused(table.toString, "_delta_log")(quickRegressor.fitOnParquet(path))
    }
    assert(quickRegressor.fitOnParquet(file.toString).history.head.rows == 10)
  }

  test("a glob passes over hidden folders, and more workers than rows is fine") {
    val folder = filesOf(numbered(2))
    numbered(30).write.parquet(s"$folder/_temporary")
    assert(quickRegressor.setNumWorkers(4).fitOnParquet(s"$folder/*").history.head.rows == 2)
  }
}
