package roundel.ml

import org.apache.spark.ml.param.{DoubleParam, IntParam, Param, StringArrayParam}
import org.apache.spark.ml.param.ParamValidators.{gt, gtEq, inArray}
import org.apache.spark.ml.param.shared.HasPredictionCol

/** The two towers of a recommender, and their loss. */
trait RecommenderParams extends NeuralParams with HasPredictionCol {
  final val userCol = new Param[String](
    this,
    "userCol",
    "the column of the users' ids: strings, integers, booleans or dates")

  final val itemCol = new Param[String](
    this,
    "itemCol",
    "the column of the items' ids: strings, integers, booleans or dates")

  final val userFeaturesCols = new StringArrayParam(
    this,
    "userFeaturesCols",
    "columns that describe a user, each read by its type unless textCols or categoricalCols lists it")

  final val itemFeaturesCols = new StringArrayParam(
    this,
    "itemFeaturesCols",
    "columns that describe an item, read likewise. They should be the same in all rows of an item")

  final val historyCol = new Param[String](
    this,
    "historyCol",
    "a column of arrays of the items that the user had before the row's own, the latest last")

  final val userNetwork = new Param[String](
    this,
    "userNetwork",
    "the network, from roundel.nn, that gives a user's vector. If unset, Roundel builds one of " +
      "userCol, userFeaturesCols and historyCol",
    Checks.jsonObject)

  final val itemNetwork = new Param[String](
    this,
    "itemNetwork",
    "the network, from roundel.nn, that gives an item's vector. If unset, Roundel builds one of " +
      "itemCol and itemFeaturesCols",
    Checks.jsonObject)

  final val rank = new IntParam(
    this,
    "rank",
    "the width (> 0) of the users' and the items' vectors. If unset, 64, or that of your own network",
    gt[Int](0))

  final val negatives = new IntParam(
    this,
    "negatives",
    "the number (>= 0) of random items that join a batch's own as its negatives. If unset, all " +
      "items where that is cheap, and otherwise 512",
    gtEq[Int](0))

  final val regularization = new DoubleParam(
    this,
    "regularization",
    "a factor (>= 0) on the penalty that keeps the vectors short, whose strength Roundel derives " +
      "from the numbers of rows, users and items",
    (factor: Double) => factor >= 0 && !factor.isInfinity)

  final val coldStartStrategy = new Param[String](
    this,
    "coldStartStrategy",
    "what to do with a user or an item that the fit did not see: keep (score it by its features, " +
      "or as a typical one), nan (predict NaN) or drop (the row)",
    inArray(Array("keep", "nan", "drop")))

  setDefault(
    userCol -> "user",
    itemCol -> "item",
    regularization -> 1.0,
    coldStartStrategy -> "keep")

  final def getUserCol: String = $(userCol)
  final def getItemCol: String = $(itemCol)
  final def getUserFeaturesCols: Array[String] = $(userFeaturesCols)
  final def getItemFeaturesCols: Array[String] = $(itemFeaturesCols)
  final def getHistoryCol: String = $(historyCol)
  final def getUserNetwork: String = $(userNetwork)
  final def getItemNetwork: String = $(itemNetwork)
  final def getRank: Int = $(rank)
  final def getNegatives: Int = $(negatives)
  final def getRegularization: Double = $(regularization)
  final def getColdStartStrategy: String = $(coldStartStrategy)
}
