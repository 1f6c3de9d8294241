package roundel.ml

import org.apache.spark.sql.DataFrame

import roundel.{JavaUser, SparkSuite}

class RecommenderSuite extends SparkSuite("local[2]") {
  private lazy val clicks =
    spark.range(200).selectExpr("id % 20 user", "concat('i', id % 2 + id % 7 * 2) item")

  private def recommender = new NeuralRecommender().setRank(3).setEpochs(2).setVerbose(false)

  private def sorted(rows: DataFrame) = rows.collect().map(_.toString).sorted.toSeq

  test("Java fits towers that share a table, and asks for lists") {
    val lists = JavaUser.recommend(clicks.selectExpr("*", "array('i0', 'i1') history"))
    assert(
      lists.selectExpr("size(recommendations)").collect().map(_.getInt(0)).toSeq == Seq.fill(20)(3))
  }

  test("the search passes several blocks of items by each user") {
    val many = spark.range(9000).selectExpr("id % 3 user", "id item")
    val model = recommender.setEpochs(1).fit(many)
    val all = model.transform(many.select("user").distinct().crossJoin(many.select("item")))
    all.where("item % 3 != user").createOrReplaceTempView("scores")
    val expected = spark.sql(
      "select user, slice(sort_array(collect_list(struct(prediction, item)), false), 1, 4).item " +
        "from scores group by user")
    val found = model.recommendForAllUsers(4, many).select("user", "recommendations.item")
    assert(sorted(found) == sorted(expected))
  }

  test("Spark Connect can keep a model on the driver's disk, and a later fit start from it") {
    val (model, path) = (recommender.fit(clicks), newFolder().resolve("model").toString)
    model.write.asInstanceOf[StageWriter].saveToLocal(path)
    val loaded = NeuralRecommenderModel.read.asInstanceOf[StageReader[NeuralRecommenderModel]]
      .loadFromLocal(path).asInstanceOf[NeuralRecommenderModel]
    assert(sorted(loaded.recommendForAllItems(2)) == sorted(model.recommendForAllItems(2)))
    assert(recommender.setInitialModel(loaded).fit(clicks).history.head.metrics("loss") <
      model.history.head.metrics("loss"))
  }
}
