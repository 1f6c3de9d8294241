package roundel.store

import java.io.{File, RandomAccessFile}
import java.nio.file.{Files, Path}

import scala.collection.mutable

import org.apache.commons.io.FileUtils
import org.apache.spark.SparkException
import org.apache.spark.sql.{DataFrame, Row}

import roundel.{nn, RoundelException, Settings, SparkSuite}
import roundel.local.LocalModel
import roundel.ml.{NeuralRegressionModel, NeuralRegressor}
import roundel.nn.Network
import roundel.util.closing

/** Models and checkpoints that the ranks write. Here a setting makes any of them count as large. */
class LargeModelSuite
    extends SparkSuite(settings = Map(
      Settings.MaxOnDriver.key -> "1b",
      "spark.roundel.table.shardFrom" -> "1")) {

  private def data: DataFrame = spark.range(0, 200, 1, 2)
    .selectExpr("id / 200 as x", "concat('k', id % 9) as kind", "id % 9 + id / 200 as y")

  private def estimator(store: Path, epochs: Int, workers: Int = 2): NeuralRegressor = {
    val output = nn.concat(nn.input("x"), nn.input("kind").embedding(3)).dense(4, "tanh").dense(1)
    regressor.setCategoricalCols(Array("kind")).setNetwork(Network(output)).setBatchSize(50)
      .setSchedule("constant").setEpochs(epochs).setNumWorkers(workers).setVerbose(true)
      .setStore(store.toString).setRunId("run")
  }

  private def fit(estimator: NeuralRegressor) = {
    val lines = mutable.Buffer.empty[String]
    (estimator.fitWithProgress(data, lines += _: Unit), lines.mkString("\n"))
  }

  private lazy val store = newFolder()
  private lazy val large = fit(estimator(store, 3))._1
  private lazy val small =
    withSetting(Settings.MaxOnDriver.key, "1g")(fit(estimator(newFolder(), 3))._1)

  override protected def withSetting[T](key: String, value: String)(body: => T): T = {
    val usual = spark.conf.get(key)
    try super.withSetting(key, value)(body)
    finally spark.conf.set(key, usual)
  }

  private def scores(model: NeuralRegressionModel) = doubles(model.transform(data))

  private def partsIn(folder: Path) =
    filesUnder(folder.toFile).filter(_.getName.startsWith("part-1-")).sorted

  private def flipLastBit(file: File) = closing(new RandomAccessFile(file, "rw")) { open =>
    open.seek(file.length - 1)
    val last = open.read()
    open.seek(file.length - 1)
    open.write(last ^ 1)
  }

  private def saved(model: NeuralRegressionModel) = {
    val path = newFolder().resolve("model")
    model.save(path.toString)
    path
  }

  test("a model in parts is the model that one file would be") {
    assert(scores(large) == scores(small) && partsIn(store.resolve("models")).size == 1)
    assert(assertNoJob(large.describe()) == small.describe())
    assert(large.embeddings("kind").collect().toSeq == small.embeddings("kind").collect().toSeq)
    assert(large.predict(Row(0.5, "k3")) == small.predict(Row(0.5, "k3")))
    val row = new java.util.HashMap[String, Any]
    row.put("x", 0.5)
    row.put("kind", "k3")
    for (local <- Seq(LocalModel.fromBytes(large.toBytes), LocalModel.load(saved(large)))) {
      assert(closing(local)(_.predict(row).getDouble("prediction")) == small.predict(Row(
        0.5,
        "k3")))
    }
    val manifest = Files.readAllBytes(saved(large).resolve("model.safetensors"))
    assertRefused("only the manifest")(LocalModel.fromBytes(manifest))
  }

  test("a saved one loads without a job, and can be saved over its own files") {
    val path = saved(large)
    val loaded = assertNoJob(NeuralRegressionModel.load(path.toString))
    loaded.write.overwrite().save(path.toString)
    assert(scores(loaded) == scores(small))
    assert(scores(NeuralRegressionModel.load(path.toString)) == scores(small))
    assert(partsIn(path).size == 1)
  }

  test("an estimator saves and starts from one, under either strategy") {
    val path = newFolder().resolve("estimator").toString
    estimator(newFolder(), 0, workers = 3).setInitialModel(large).save(path)
    val loaded = NeuralRegressor.load(path).setVerbose(false)
    assert(scores(loaded.fit(data)) == scores(small))
    assert(scores(loaded.setStrategy("parameter_server").fit(data)) == scores(small))
  }

  test("a part that is changed, cut short or missing is named") {
    val path = saved(large)
    val part = partsIn(path).head
    flipLastBit(part)
    assertFails[SparkException](part.getName, "damaged")(
      scores(NeuralRegressionModel.load(path.toString)))
    closing(new RandomAccessFile(part, "rw"))(_.setLength(10))
    assertRefused(part.getName, "10 bytes")(NeuralRegressionModel.load(path.toString))
    part.delete()
    assertRefused(part.getName, "missing")(NeuralRegressionModel.load(path.toString))
  }

  test("other ranks resume from the last good checkpoint, and what a crash left is removed") {
    val store = newFolder()
    fit(estimator(store, 3))
    val parts = partsIn(store.resolve("checkpoints"))
    assert(parts.size == 2)
    flipLastBit(parts.find(_.getParent.contains("step-12-")).get)
    val orphan = new File(parts.head.getParentFile.getParentFile, "parts-step-9-epochs-3-crashed")
    FileUtils.copyDirectory(parts.head.getParentFile, orphan)

    val (model, lines) = fit(estimator(store, 3, workers = 3))
    assert(lines.contains("checksum does not match") && lines.contains("resuming on 3 workers"))
    assertClose(scores(model), scores(small), 1e-4)
    assert(!orphan.exists)
  }

  test("a checkpoint in one file and one in parts resume each other") {
    val store = newFolder()
    val whole = withSetting[(NeuralRegressionModel, String)](Settings.MaxOnDriver.key, "1g") _
    whole(fit(estimator(store, 1)))
    assert(fit(estimator(store, 2))._2.contains("the end of epoch 1"))
    val (model, lines) = whole(fit(estimator(store, 3)))
    assert(lines.contains("the end of epoch 2") && scores(model) == scores(small))
  }

  test("a model that cannot be written fails the fit") {
    val store = newFolder()
    Files.createFile(store.resolve("models"))
    assertFails[RoundelException]("Cannot write", "models")(fit(estimator(store, 1)))
  }

  test("without a store, a billion weights are refused before training") {
    val network = Network(nn.input("x").embedding(100, 10000000).dense(1))
    val rows = spark.range(10).selectExpr("id as x", "id as y")
    assertRefused("3814 MiB", "param store")(regressor.setNetwork(network).fit(rows))
  }
}
