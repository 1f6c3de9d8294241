package roundel.ml

import org.apache.hadoop.fs.Path
import org.apache.spark.ml.Model
import org.apache.spark.ml.param.ParamMap
import org.apache.spark.ml.util.{Identifiable, MLReadable, MLReader}
import org.apache.spark.sql.{DataFrame, Dataset, SparkSession}
import org.apache.spark.sql.functions.{aggregate, coalesce, col, collect_list, lit, zip_with}
import org.apache.spark.sql.types.{ArrayType, StructType}

import roundel.InvalidInputException
import roundel.cluster.Job
import roundel.data.{Collation, Columns}
import roundel.score.{ModelFile, Outputs, TopK}

/**
 * A model from [[NeuralRecommender]], with the methods of Spark's `ALSModel`.
 *
 * A method that takes users or items computes their vectors from the rows' features. If the rows have
 * none of the features that a tower reads, it takes the vectors that the fit has left.
 */
class NeuralRecommenderModel private[ml] (
    override val uid: String,
    override private[ml] val stored: Option[ModelFile],
    // The users', then the items'.
    @transient private var factors: Option[Seq[Factors]])
    extends Model[NeuralRecommenderModel]
    with TrainedNetwork[NeuralRecommenderModel]
    with RecommenderParams {
  import NeuralRecommenderModel.{Items, Users}

  def this(uid: String) = this(uid, None, None)

  def this() = this(Identifiable.randomUID("NeuralRecommenderModel"))

  def setUserCol(value: String): NeuralRecommenderModel = set(userCol, value)
  def setItemCol(value: String): NeuralRecommenderModel = set(itemCol, value)
  def setPredictionCol(value: String): NeuralRecommenderModel = set(predictionCol, value)
  def setColdStartStrategy(value: String): NeuralRecommenderModel = set(coldStartStrategy, value)

  /** Each user of the fit, as `id`, with its vector, as `features`. */
  def userFactors: DataFrame = known(Users).frame

  /** Each item of the fit, as `id`, with its vector, as `features`. */
  def itemFactors: DataFrame = known(Items).frame

  /** For each user of the fit, its best items as `recommendations`, each with its `rating`. */
  def recommendForAllUsers(numItems: Int): DataFrame = recommendForAllUsers(numItems, null)

  /** @param exclude null, or rows of a user and an item that it must not get, such as the fit's */
  def recommendForAllUsers(numItems: Int, exclude: Dataset[_]): DataFrame =
    recommendForAllUsers(numItems, exclude, null)

  /** @param items null, or the items to choose from in place of the fit's, which may be new ones */
  def recommendForAllUsers(numItems: Int, exclude: Dataset[_], items: Dataset[_]): DataFrame =
    recommend(Users, None, numItems, Option(exclude), Option(items))

  /** The same for the users in these rows, which may be new ones. */
  def recommendForUserSubset(users: Dataset[_], numItems: Int): DataFrame =
    recommendForUserSubset(users, numItems, null)

  def recommendForUserSubset(users: Dataset[_], numItems: Int, exclude: Dataset[_]): DataFrame =
    recommendForUserSubset(users, numItems, exclude, null)

  def recommendForUserSubset(
      users: Dataset[_],
      numItems: Int,
      exclude: Dataset[_],
      items: Dataset[_]): DataFrame =
    recommend(Users, Some(users), numItems, Option(exclude), Option(items))

  /** For each item of the fit, the users that score it highest. */
  def recommendForAllItems(numUsers: Int): DataFrame = recommendForAllItems(numUsers, null)

  def recommendForAllItems(numUsers: Int, exclude: Dataset[_]): DataFrame =
    recommendForAllItems(numUsers, exclude, null)

  def recommendForAllItems(numUsers: Int, exclude: Dataset[_], users: Dataset[_]): DataFrame =
    recommend(Items, None, numUsers, Option(exclude), Option(users))

  /** The same for the items in these rows, which may be new ones. */
  def recommendForItemSubset(items: Dataset[_], numUsers: Int): DataFrame =
    recommendForItemSubset(items, numUsers, null)

  def recommendForItemSubset(items: Dataset[_], numUsers: Int, exclude: Dataset[_]): DataFrame =
    recommendForItemSubset(items, numUsers, exclude, null)

  def recommendForItemSubset(
      items: Dataset[_],
      numUsers: Int,
      exclude: Dataset[_],
      users: Dataset[_]): DataFrame =
    recommend(Items, Some(items), numUsers, Option(exclude), Option(users))

  /** Adds the score of each row's user and item. */
  override def transform(dataset: Dataset[_]): DataFrame =
    ConnectCall.answer(this, dataset).getOrElse {
      val available = Tower.columnsOf(dataset)
      val sides = Seq(Users, Items)
      if (!sides.exists(isLookedUp(_, available))) score(dataset)
      else {
        available.checkNew(outputs.fields)
        val vectors = sides.map(side => s"_roundel_vector_$side")
        val joined = sides.foldLeft(dataset.toDF()) { (rows, side) =>
          if (!isLookedUp(side, available)) tower(side).withVector(rows, vectors(side))
          else {
            val (asked, own) = ("_roundel_id", "_roundel_known_id")
            tower(side).withId(rows, asked)
              .join(known(side).frame.toDF(own, vectors(side)), col(asked) === col(own), "left")
              .drop(asked, own)
          }
        }
        val terms = zip_with(col(vectors(Users)), col(vectors(Items)), _.cast("double") * _)
        val product = aggregate(terms, lit(0.0), _ + _)
        val kept = if ($(coldStartStrategy) == "drop") joined.na.drop(vectors) else joined
        outputs.fields.foldLeft(kept) { (rows, field) =>
          rows.withColumn(
            field.name,
            coalesce(product, lit(Double.NaN)).as(field.name, field.metadata))
        }.drop(vectors: _*)
      }
    }

  override def transformSchema(schema: StructType): StructType = {
    val available = Columns.of(schema)
    available.checkNew(outputs.fields)
    Seq(Users, Items).foreach(tower(_).check(available))
    StructType(schema.fields ++ outputs.fields)
  }

  override def copy(extra: ParamMap): NeuralRecommenderModel =
    copyInto(new NeuralRecommenderModel(uid, stored, factors), extra)

  override private[ml] def outputs = Outputs.Plain(Seq($(predictionCol), "", ""), summary.outputs)

  /** The ids' columns follow `userCol` and `itemCol`. */
  override private[ml] def columns = summary.columns.map { column =>
    val side = Option(factors).flatten.fold(-1)(_.indexWhere(_.column == column.name))
    if (side < 0) column else column.copy(name = idColumn(side))
  }

  /** Whether a param gives this column to a tower. */
  private[ml] def lists(name: String): Boolean =
    (Seq(userFeaturesCols, itemFeaturesCols).flatMap(get(_)).flatten ++ get(historyCol))
      .exists(name.equalsIgnoreCase)

  /** Ends a fit on these rows, unless it has been ended. */
  private[ml] def withFactorsOf(rows: => Dataset[_]): NeuralRecommenderModel = {
    if (factors.isEmpty) {
      val all = rows
      factors = Some(Job.described(all.sparkSession.sparkContext, "NeuralRecommender.factors") {
        Factors.of(Seq(Users, Items).map(side => tower(side).factorsOf(all) -> idColumn(side)))
      })
    }
    this
  }

  override private[ml] def saveRows(folder: Path, isOnDriver: Boolean): Unit =
    for (side <- Seq(Users, Items))
      known(side).save(new Path(folder, Factors.Names(side)), isOnDriver)

  override private[ml] def loadRows(
      session: SparkSession,
      folder: Path,
      isOnDriver: Boolean): Unit =
    factors = Some(Factors.load(session, folder, isOnDriver))

  private def idColumn(side: Int) = $(if (side == Users) userCol else itemCol)

  private def known(side: Int) = Option(factors).flatten.getOrElse {
    throw new IllegalStateException(s"$uid has no factors. A model comes from fit or from load.")
  }.apply(side)

  private def tower(side: Int) = {
    val (output, current) = (1 + side, columns)
    val read =
      summary.columnsOf(output).map(name => current(summary.columns.indexWhere(_.name == name)))
    val history = read.filter(_.kind.usualType.isInstanceOf[ArrayType]).map(_.name).find { name =>
      get(historyCol).fold(summary.sequences.exists(_.has(name)))(name.equalsIgnoreCase)
    }
    val shape = summary.outputs(output)
    def vector(session: SparkSession, name: String) =
      scoring(
        session,
        Outputs.Plain(Seq(name), Seq(shape))).copy(width = shape.width, only = Some(output))
    new Tower(current.find(_.name == idColumn(side)).get, read, history, vector)
  }

  private def isLookedUp(side: Int, available: Columns) =
    $(coldStartStrategy) != "keep" || tower(side).lacksFeatures(available)

  /** The vectors of the users or items among some rows, or else of all that the fit has seen. */
  private def factorsOf(side: Int, among: Option[Dataset[_]]) = among.fold(known(side).frame) {
    rows =>
      if (!isLookedUp(side, Tower.columnsOf(rows))) tower(side).factorsOf(rows)
      else known(side).frame.join(
        Tower.selecting(rows, Seq(tower(side).id -> "id")),
        Seq("id"),
        "left_semi")
  }

  private[ml] def recommend(
      side: Int,
      subset: Option[Dataset[_]],
      count: Int,
      exclude: Option[Dataset[_]],
      among: Option[Dataset[_]]): DataFrame = {
    if (count < 1) {
      throw new InvalidInputException(s"A list must be at least 1 long, but $count was asked for.")
    }
    val other = 1 - side
    val (queries, candidates) = (factorsOf(side, subset), factorsOf(other, among))
    val idType = candidates.schema(0).dataType
    val excluding =
      exclude.fold(queries.withColumn("excluded", lit(null).cast(ArrayType(idType)))) { rows =>
        val pairs = Tower.selecting(rows, Seq(tower(side).id -> "id", tower(other).id -> "other"))
        // The search compares bytes, so under a collation it needs the candidates' own spellings.
        val spelled =
          if (Collation.of(idType).isEmpty) pairs
          else pairs.join(candidates.select(col("id").as("own")), col("other") === col("own"))
            .select(col("id"), col("own").as("other"))
        queries.join(spelled.groupBy("id").agg(collect_list("other")), Seq("id"), "left")
      }
    val tasks = queries.sparkSession.sparkContext.defaultParallelism max known(side).partitions
    TopK(excluding.repartition(tasks), candidates, count, Seq(side, other).map(idColumn))
  }
}

object NeuralRecommenderModel extends MLReadable[NeuralRecommenderModel] {
  private[ml] val Users = 0
  private[ml] val Items = 1

  override def read: MLReader[NeuralRecommenderModel] =
    StageReader.model("recommender", new NeuralRecommenderModel(_, _, None))

  override def load(path: String): NeuralRecommenderModel = super.load(path)
}
