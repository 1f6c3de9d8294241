package roundel.ml

import java.io.IOException
import java.net.URI
import java.nio.charset.StandardCharsets.UTF_8
import java.nio.file.{Files, Path}

import org.apache.hadoop.fs.{FSDataOutputStream, Path => HadoopPath, RawLocalFileSystem}
import org.apache.spark.ml.{Pipeline, PipelineModel, Transformer}
import org.apache.spark.ml.evaluation.RegressionEvaluator
import org.apache.spark.ml.feature.VectorAssembler
import org.apache.spark.ml.param.Params
import org.apache.spark.ml.tuning.{CrossValidator, CrossValidatorModel, ParamGridBuilder}
import org.apache.spark.ml.util.{MLReadable, MLWritable}
import org.apache.spark.sql.DataFrame

import roundel.{nn, SparkSuite}

/** The local disk, on which no more files fit. */
class FullFileSystem extends RawLocalFileSystem {
  override def getUri: URI = URI.create("full:///")

  override def create(path: HadoopPath): FSDataOutputStream = {
    mkdirs(path.getParent)
    throw new IOException("No space left on device")
  }
}

class PersistenceSuite extends SparkSuite {
  private lazy val model = quickRegressor.fit(line(20))

  private def saved(stage: MLWritable): Path = {
    val path = newFolder().resolve("stage")
    stage.save(path.toString)
    path
  }

  private def reloaded[S <: Params with MLWritable](stage: S, reader: MLReadable[S]): S = {
    def state(s: Params) = s.params.toSeq.map { p =>
      val param = s.getParam(p.name)
      (p.name, s.get(param).map(param.jsonEncode), s.getDefault(param).map(param.jsonEncode))
    }
    val loaded = reader.load(saved(stage).toString)
    assert(loaded.uid == stage.uid && state(loaded) == state(stage))
    loaded
  }

  private def assertSameScores(a: Transformer, b: Transformer, data: DataFrame) =
    assert(a.transform(data).collect().toSeq == b.transform(data).collect().toSeq)

  /** A saved model with one file changed, behind the back of Hadoop's own checksums. */
  private def edited(name: String)(edit: Array[Byte] => Array[Byte]): String = {
    val path = saved(model)
    filesUnder(path.toFile).filter(_.getName.endsWith(".crc")).foreach(_.delete())
    Files.write(path.resolve(name), edit(Files.readAllBytes(path.resolve(name))))
    path.toString
  }

  private def withMetadata(from: String, to: String) =
    edited("metadata/part-00000")(new String(_, UTF_8).replace(from, to).getBytes(UTF_8))

  test("a regressor and its model") {
    val estimator = regressor
      .setNetwork(nn.Network(nn.input("x").dense(1)))
      .setOptimizer("sgd")
      .setOptimizerOptions(Map("momentum" -> 0.5))
      .setSeed(Long.MinValue)
      .setEpochs(2)
    val fitted = reloaded(estimator, NeuralRegressor).fit(line(20))
    val loaded = reloaded(fitted, NeuralRegressionModel)
    assertSameScores(loaded, fitted, line(10))
    assert(loaded.history.toSeq == fitted.history.toSeq)
  }

  test("a classifier and its model") {
    val estimator = classifier.setThresholds(Array(0.3, 0.7)).setHiddenLayers(Array(3, 2))
    val fitted = reloaded(estimator, NeuralClassifier).setEpochs(2).fit(clouds(2, 10))
    assertSameScores(reloaded(fitted, NeuralClassificationModel), fitted, clouds(2, 5))
  }

  test("a general estimator and its model") {
    val estimator = new NeuralEstimator()
      .setNetwork(nn.Network(nn.input("x").dense(1)))
      .setLabelCols(Array("y"))
      .setLossWeights(Array(2.0))
      .setEpochs(2)
      .setVerbose(false)
    val fitted = reloaded(estimator, NeuralEstimator).fit(line(20))
    assertSameScores(reloaded(fitted, NeuralModel), fitted, line(10))
  }

  test("a Pipeline, a PipelineModel and a CrossValidatorModel") {
    val assembler = new VectorAssembler().setInputCols(Array("x")).setOutputCol("features")
    val estimator = quickRegressor.setFeaturesCols(Array.empty)
    val pipeline =
      Pipeline.load(saved(new Pipeline().setStages(Array(assembler, estimator))).toString)
    val fitted = pipeline.fit(line(20))
    assertSameScores(PipelineModel.load(saved(fitted).toString), fitted, line(10))

    val grid = new ParamGridBuilder().addGrid(estimator.hiddenLayers, Seq(Array(2), Array(3, 3)))
    val best = new CrossValidator()
      .setEstimator(estimator.setFeaturesCols(Array("x")))
      .setEstimatorParamMaps(grid.build())
      .setEvaluator(new RegressionEvaluator().setLabelCol("y"))
      .setNumFolds(2)
      .fit(line(40))
    assertSameScores(CrossValidatorModel.load(saved(best).toString), best, line(10))
  }

  test("saving and loading run no job") {
    val fitted = model
    assertNoJob(NeuralRegressionModel.load(saved(fitted).toString))
  }

  test("a path is replaced only on request, and nothing is left beside it") {
    val path = saved(regressor)
    assertFails[IOException]("already exists", "overwrite")(model.save(path.toString))
    model.write.overwrite().save(path.toString)
    assert(NeuralRegressionModel.load(path.toString).uid == model.uid)
    assert(namesIn(path.getParent) == Set("stage"))
  }

  test("a save that fails leaves the old stage") {
    val path = saved(model)
    withSetting("fs.full.impl", classOf[FullFileSystem].getName) {
      assertFails[IOException]("No space")(regressor.write.overwrite().save(s"full://$path"))
    }
    assert(NeuralRegressionModel.load(path.toString).uid == model.uid)
    assert(namesIn(path.getParent) == Set("stage"))
  }

  test("another class, a newer format, a bad param and a missing stage are clear errors") {
    val path = saved(model).toString
    assertRefused(path, "NeuralRegressionModel", "NeuralModel")(NeuralModel.load(path))
    assertRefused(s"$path-not", "no metadata")(NeuralModel.load(s"$path-not"))
    def load(from: String, to: String) = NeuralRegressionModel.load(withMetadata(from, to))
    assertRefused("version 3", "Upgrade")(load("\"formatVersion\":1", "\"formatVersion\":3"))
    assertRefused("'eras'", "Upgrade")(load("\"epochs\"", "\"eras\""))
    assertRefused("'epochs'", "many")(load("\"epochs\":2", "\"epochs\":\"many\""))
    assertRefused("Cannot load")(load("}", ""))
  }

  test("damaged weights are refused as they load") {
    val truncated = edited("model.safetensors")(_.dropRight(5))
    assertRefused(truncated)(NeuralRegressionModel.load(truncated))
    val flipped = edited("model.safetensors")(bytes => bytes.init :+ (bytes.last ^ 1).toByte)
    assertRefused(flipped, "checksum")(NeuralRegressionModel.load(flipped))
  }
}
