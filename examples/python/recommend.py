"""From clicks to recommendations: fits a recommender, measures it, and places a new item.

It takes a CSV file with the columns user, item and genre, or else makes up a shop's clicks.
"""

import argparse

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import roundel
from roundel.ml import NeuralRecommender, NeuralRecommenderModel


def made_up_clicks(spark: SparkSession) -> DataFrame:
    """2,000 users. Four clicks in five are in a user's own genre, and some items are popular."""
    user = F.col("id") % 2000
    genre = F.when(F.rand(1) < 0.8, user % 10).otherwise(F.floor(F.rand(2) * 10))
    drawn = spark.range(0, 40_000, numPartitions=4).select(
        user.alias("user"), genre.alias("genre"), F.floor(F.rand(3) ** 2 * 50).alias("number")
    )
    return drawn.selectExpr(
        "concat('user-', user) user",
        "concat('item-', genre, '-', number) item",
        "concat('genre-', genre) genre",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clicks", nargs="?", help="a CSV file with a header")
    parser.add_argument("--model", default="recommender", help="where to save the model")
    options = parser.parse_args()
    spark = roundel.configure(SparkSession.builder.appName("recommend")).getOrCreate()
    rows = spark.read.csv(options.clicks, header=True) if options.clicks else made_up_clicks(spark)
    train, test = rows.distinct().cache().randomSplit([0.8, 0.2], seed=1)

    recommender = NeuralRecommender(userCol="user", itemCol="item", itemFeaturesCols=["genre"])
    recommender.fit(train).write().overwrite().save(options.model)
    model = NeuralRecommenderModel.load(options.model)

    lists = model.recommendForAllUsers(10, exclude=train).cache()
    lists.select("user", "recommendations.item").show(3, truncate=100)
    recommended = lists.select("user", F.explode("recommendations.item").alias("item"))
    found = test.join(recommended, ["user", "item"]).count() / test.count()
    print(f"Held-out clicks among the ten recommendations: {found:.1%}")

    new = train.limit(1).select(F.lit("brand-new").alias("item"), "genre")
    print("The users for a new item of", new.collect()[0].genre)
    model.recommendForItemSubset(new, 5).select("item", "recommendations.user").show(truncate=False)
    spark.stop()


if __name__ == "__main__":
    main()
