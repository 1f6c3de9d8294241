package roundel.store

import java.nio.charset.StandardCharsets.UTF_8
import java.util.UUID

import scala.collection.mutable
import scala.concurrent.Await
import scala.concurrent.duration.Duration

import com.fasterxml.jackson.databind.JsonNode
import org.apache.hadoop.fs.Path
import org.apache.spark.{SparkException, TaskContext}
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.functions.{col, lit, udf}
import org.apache.spark.sql.roundel.SparkShim

import roundel.{CancelledException, RoundelException, Settings, SparkSuite}
import roundel.ml.{NeuralRegressionModel, NeuralRegressor, ProgressQueue}
import roundel.util.{closing, Json}

/** What must hold of a store on every file system. */
abstract class StoreTests extends SparkSuite {

  /** The URL under which the tests may make folders. */
  protected def base: String

  /** Runs the body with the URL of a store that cannot be used. */
  protected def withUnusableStore(body: String => Unit): Unit

  protected def newUrl(): String = s"$base/${UUID.randomUUID}"

  private def fs = new Path(base).getFileSystem(SparkShim.hadoopConf(spark))

  protected def entries(folder: String): Seq[Path] =
    if (fs.exists(new Path(folder))) fs.listStatus(new Path(folder)).toSeq.map(_.getPath) else Nil

  private def overwrite(file: Path, text: String) =
    closing(fs.create(file, true))(_.write(text.getBytes(UTF_8)))

  protected def logs(store: String): Seq[JsonNode] =
    entries(s"$store/runs").flatMap(run => entries(run.toString))
      .filter(_.getName.endsWith(".json"))
      .map(log => Json.parse(new Store(spark, store).read(log)))

  protected def outcomes(store: String): Seq[String] = logs(store).map(_.get("outcome").asText)

  protected def awaitNoWriter(): Unit = eventually {
    val stacks = Thread.getAllStackTraces.values.stream
    assert(!stacks.anyMatch(_.exists(_.getClassName == PartWriter.getClass.getName)))
  }

  private lazy val source = {
    val url = newUrl()
    line(400).write.parquet(url)
    url
  }

  private def query: DataFrame = spark.read.parquet(source).where("x > -2")

  /** The model, and the one line that says what was done about the data. */
  protected def fitIn(
      store: String,
      data: DataFrame,
      estimator: NeuralRegressor = quickRegressor): (NeuralRegressionModel, String) = {
    val lines = mutable.Buffer.empty[String]
    val model = estimator.setStore(store).setVerbose(true).fitWithProgress(data, lines += _: Unit)
    val aboutData = lines.filter(_.contains(" the data "))
    assert(aboutData.size == 1)
    (model, aboutData.head)
  }

  test("prepared data is plain Parquet, and the next fit reuses it and gives the same model") {
    val store = newUrl()
    val (first, wrote) = fitIn(store, query, quickRegressor.setNumWorkers(2))
    val (second, reused) = fitIn(store, query, quickRegressor.setNumWorkers(2))
    assert(wrote.startsWith("writing") && wrote.contains("to be reused"))
    assert(reused.startsWith("reusing") && weights(second) == weights(first))

    val Seq(folder) = entries(s"$store/data").map(_.toString): @unchecked
    assert(spark.read.parquet(folder).collect().toSet == query.collect().toSet)
    assert(weights(quickRegressor.setNumWorkers(2).fitOnParquet(folder)) == weights(first))
  }

  test("data that cannot be proved the same is deleted after the fit, which is logged") {
    val store = newUrl()
    val (model, line) = fitIn(store, this.line(400), quickRegressor.setRunId("trial-1"))
    assert(line.contains("for this fit alone") && line.contains("RDD"))
    assert(entries(s"$store/data").isEmpty)

    assert(entries(s"$store/runs").map(_.getName) == Seq("trial-1"))
    val Seq(log) = logs(store): @unchecked
    val curves = entries(s"$store/runs/trial-1").filterNot(_.getName.endsWith(".json"))
    assert(curves.flatMap(fit => entries(s"$fit/train")).exists(_.getName.contains("tfevents")))
    assert(log.get("outcome").asText == "succeeded" && log.at("/stage/params/epochs").asInt == 2)
    assert(Json.elements(log.get("history")).map(_.get("loss").asDouble) == model.history.map(
      _.loss).toSeq)
  }

  test("a copy is not reused if a file is cut short or missing, or its manifest is") {
    val store = newUrl()
    def manifest(folder: Path) = new Path(folder, Manifest.Name)
    def part(folder: Path) = entries(folder.toString).find(_.getName.startsWith("part")).get
    val damages = Seq[Path => Any](
      folder => overwrite(part(folder), "PAR1"),
      folder => fs.delete(part(folder), false),
      folder => overwrite(manifest(folder), """{"formatVersion": 1, "fil"""),
      folder => fs.delete(manifest(folder), false))

    fitIn(store, query)
    damages.foldLeft(Seq.empty[Path]) { (damaged, damage) =>
      val folders = entries(s"$store/data")
      damage(folders.diff(damaged).head)
      val (model, line) = fitIn(store, query)
      assert(
        line.startsWith("writing") && line.contains("damaged") && model.history.head.rows == 400)
      folders
    }
  }

  test("fits of the same query at the same time both succeed, and leave data to reuse") {
    val (store, data) = (newUrl(), query)
    def fit() = fitIn(store, data, quickRegressor.setNumWorkers(1).setRunId("both"))
    val models = List.fill(2)(inBackground(fit())).map(Await.result(_, Duration.Inf)._1)
    assert(weights(models.head) == weights(models.last))
    assert(outcomes(store) == Seq("succeeded", "succeeded"))
    assert(fit()._2.startsWith("reusing"))
  }

  test("a run resumes from its last good checkpoint, and keeps no more than it should") {
    val store = newUrl()
    def estimator(epochs: Int) =
      quickRegressor.setEpochs(epochs).setLearningRate(0.01).setRunId("run")
    def checkpoints = entries(s"$store/checkpoints/run").flatMap(folder => entries(folder.toString))
      .filter(_.getName.contains("-epochs-50-"))
    fitIn(store, query, estimator(2))
    val (first, _) = fitIn(store, query, estimator(50))
    val damaged = checkpoints
    damaged.foreach(overwrite(_, "cut short"))

    val lines = mutable.Buffer.empty[String]
    val second =
      estimator(50).setStore(store).setVerbose(true).fitWithProgress(query, lines += _: Unit)
    assert(lines.count(_.matches("passing over the checkpoint .*damaged.*")) == damaged.size)
    assert(lines.exists(_.matches("resuming .* the end of epoch 2")))
    assert(weights(second) == weights(first))
    assert(Set(1, 2)(checkpoints.size) && checkpoints.intersect(damaged).isEmpty)
  }

  test("a model is saved over another") {
    val (path, models) = (newUrl(), Seq.fill(2)(quickRegressor.fit(line(20))))
    models.foreach(_.write.overwrite().save(path))
    assert(NeuralRegressionModel.load(path).uid == models.last.uid)
    assert(entries(path).map(_.getName).sorted == Seq("metadata", "model.safetensors"))
  }

  test("ranks write a large model and its checkpoints, which resume, and it is saved and scored") {
    withSetting(Settings.MaxOnDriver.key, "1b") {
      val (store, path, lines) = (newUrl(), newUrl(), mutable.Buffer.empty[String])
      val estimator = quickRegressor.setStore(store).setRunId("large").setVerbose(true)
      val first = estimator.setNumWorkers(2).fitWithProgress(query, _ => ())
      estimator.setNumWorkers(3).fitWithProgress(query, lines += _: Unit).save(path)
      assert(lines.exists(_.startsWith("resuming on 3 workers")))
      assert(entries(path).exists(_.getName.startsWith("weights-")))
      val loaded = NeuralRegressionModel.load(path)
      assert(doubles(loaded.transform(line(8))) == doubles(first.transform(line(8))))
    }
  }

  test("a query that fails leaves no data, though other tasks were still writing") {
    val store = newUrl()
    val failing = udf { (id: Long) =>
      if (TaskContext.getPartitionId() == 0 && id > 20000) sys.error("the query broke") else id
    }
    val data =
      spark.range(0, Long.MaxValue / 8, 1, 3).select(failing(col("id")) as "x", lit(1) as "y")
    assertFails[SparkException]("the query broke")(fitIn(store, data))
    awaitNoWriter()
    assert(entries(s"$store/data").isEmpty && outcomes(store) == Seq("failed"))
    assert(logs(store).head.get("error").asText.contains("the query broke"))
  }

  test("a fit that is cancelled in training leaves no data, and logs its epochs") {
    val (store, progress) = (newUrl(), new ProgressQueue)
    val fit = inBackground(endlessRegressor.setStore(store).fitWithProgress(line(400), progress))
    awaitTraining(progress)
    progress.cancel()
    assertThrows[CancelledException](Await.result(fit, Duration.Inf))
    assert(entries(s"$store/data").isEmpty && outcomes(store) == Seq("cancelled"))
    assert(logs(store).head.at("/history/0/epoch").asInt == 1)
  }

  test("a corrupt file among the user's is named, and leaves only the log") {
    val (store, file) = (newUrl(), new Path(newUrl(), "broken.parquet"))
    overwrite(file, "PAR1 and nothing that should follow")
    assertFails[RoundelException]("Cannot read the Parquet file", file.toUri.getPath) {
      quickRegressor.setStore(store).fitOnParquet(file.getParent.toString)
    }
    assert(entries(store).map(_.getName) == Seq("runs") && outcomes(store) == Seq("failed"))
  }

  test("a store that cannot be used is named before any job runs") {
    val data = line(10)
    withUnusableStore { store =>
      assertNoJob(assertFails[RoundelException](store, "permissions")(fitIn(store, data)))
    }
  }
}
