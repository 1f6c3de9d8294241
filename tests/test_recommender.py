"""The recommender and its model, as a user of ALS meets them."""

import datetime
import math

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import functions as F

import roundel
from roundel import InvalidInputError, nn
from roundel.ml import NeuralRecommender, NeuralRecommenderModel

QUICK = {"rank": 4, "epochs": 2, "verbose": False}


@pytest.fixture(scope="module")
def clicks(spark):
    """Each of 40 users has four of the six items of its genre."""
    rows = [
        (f"u{user}", user % 4 + 4 * ((user // 4 + n) % 6)) for user in range(40) for n in range(4)
    ]
    rows = [(user, item, f"g{item % 4}", [item % 4, item % 4 + 4]) for user, item in rows]
    return spark.createDataFrame(
        rows, "user string, item int, genre string, past array<int>"
    ).cache()


@pytest.fixture(scope="module")
def model(clicks):
    return NeuralRecommender(userCol="user", itemCol="item", verbose=False).fit(clicks)


@pytest.fixture(scope="module")
def featured(clicks):
    columns = {"itemFeaturesCols": ["genre"], "historyCol": "past"}
    return NeuralRecommender(**columns, numWorkers=2, validationFraction=0.1).fit(clicks)


def vectors(factors):
    return {row.id: np.array(row.features) for row in factors.collect()}


def lists(frame):
    return {row[0]: [hit[0] for hit in row.recommendations] for row in frame.collect()}


def test_users_get_the_rest_of_their_genre(model, clicks):
    found = model.recommendForAllUsers(
        2, exclude=clicks.withColumn("item", F.col("item") + F.lit(0).cast("long"))
    )
    assert found.schema.simpleString() == (
        "struct<user:string,recommendations:array<struct<item:int,rating:float>>>"
    )
    rest = {f"u{u}": {u % 4 + 4 * ((u // 4 + n) % 6) for n in (4, 5)} for u in range(40)}
    assert {user: set(items) for user, items in lists(found).items()} == rest


def test_lists_factors_and_predictions_agree(model, clicks):
    assert model.itemFactors.schema.simpleString() == "struct<id:int,features:array<float>>"
    users, items = vectors(model.userFactors), vectors(model.itemFactors)
    assert (len(users), len(items), len(items[0])) == (40, 24, 64)
    for found, ours, theirs, count in [
        (model.recommendForAllUsers(100), users, items, 24),
        (model.recommendForAllItems(3), items, users, 3),
    ]:
        for key, hits in found.collect():
            best = sorted((ours[key] @ other for other in theirs.values()), reverse=True)[:count]
            np.testing.assert_allclose(
                [ours[key] @ theirs[hit[0]] for hit in hits], best, atol=1e-5
            )
            np.testing.assert_allclose([hit.rating for hit in hits], best, atol=1e-5)
    for row in model.transform(clicks).collect():
        assert row.prediction == pytest.approx(users[row.user] @ items[row.item], abs=1e-5)


def test_new_ids_follow_cold_start_strategy(model, spark):
    pairs = spark.createDataFrame(
        [("u1", 1), ("u1", 99), ("new", 1), (None, 1)], "who string, item long"
    )
    model = model.copy().setUserCol("who")
    kept = [row.prediction for row in model.transform(pairs).collect()]
    assert all(map(math.isfinite, kept))
    assert lists(model.recommendForUserSubset(pairs, 1)).keys() == {"u1", "new"}
    marked = model.setColdStartStrategy("nan").transform(pairs).collect()
    assert [(row.who, row.item) for row in marked if not math.isnan(row.prediction)] == [("u1", 1)]
    assert len(marked) == 4
    dropped = model.setColdStartStrategy("drop").transform(pairs).collect()
    assert [tuple(row) for row in dropped] == [("u1", 1, pytest.approx(kept[0], abs=1e-5))]
    assert lists(model.recommendForUserSubset(pairs, 1)).keys() == {"u1"}
    assert model.recommendForUserSubset(pairs.limit(0), 1).count() == 0
    assert lists(model.recommendForUserSubset(pairs, 1, items=pairs.limit(0))) == {"u1": []}


def test_new_users_and_items_are_scored_by_their_features(featured, clicks, spark):
    assert {"val_loss", "val_recall", "val_ndcg"} <= featured.history[-1].keys()
    items = spark.createDataFrame([(100 + n, f"g{n}") for n in range(4)], "item int, genre string")
    users = spark.createDataFrame([("a", [2, 6]), ("b", [3, 7])], "user string, past array<int>")
    assert lists(featured.recommendForUserSubset(users, 1, items=items)) == {"a": [102], "b": [103]}
    assert lists(featured.recommendForAllUsers(1, items=items))["u5"] == [101]
    assert all(int(u[1:]) % 4 == 0 for u in lists(featured.recommendForItemSubset(items, 3))[100])
    whole, bare = (
        [row.prediction for row in featured.transform(rows).sort("user", "item").collect()]
        for rows in (clicks, clicks.select("user", "item"))
    )
    np.testing.assert_allclose(bare, whole, atol=1e-4)


def test_a_model_is_saved_with_its_factors(featured, clicks, tmp_path):
    path = str(tmp_path / "model")
    PipelineModel([featured]).save(path)
    loaded = PipelineModel.load(path).stages[0]
    assert lists(loaded.recommendForAllUsers(3)) == lists(featured.recommendForAllUsers(3))
    loaded.save(path := str(tmp_path / "alone"))
    NeuralRecommenderModel.load(path).write().overwrite().save(path)
    row = featured.transform(clicks).first()
    local = roundel.load_model(path).predict([row])
    assert local["prediction"][0] == pytest.approx(row.prediction, abs=1e-5)
    np.testing.assert_allclose(
        local["itemFactors"][0], vectors(loaded.itemFactors)[row.item], atol=1e-5
    )


def test_own_towers_share_a_table_and_train_from_parquet(clicks, tmp_path):
    items = nn.table(4)
    users = nn.Network(items(nn.input("past").sequence()).mean(0).cross())
    recommender = NeuralRecommender(
        userNetwork=users, itemNetwork=nn.Network(items("item")), **QUICK
    )
    Pipeline(stages=[recommender]).save(str(tmp_path / "pipeline"))
    clicks.write.parquet(str(tmp_path / "clicks"))
    loaded = Pipeline.load(str(tmp_path / "pipeline")).getStages()[0]
    model = loaded.fitOnParquet(tmp_path / "clicks")
    assert model.embeddings("past").collect() == model.embeddings("item").collect()
    assert model.userFactors.count() == 40


def test_ids_may_be_dates_and_fields_of_structs(spark):
    days = [datetime.date(2026, 1, 1 + n) for n in range(3)]
    rows = spark.createDataFrame(
        [((n % 2 == 0,), days[n % 3]) for n in range(6)], "a struct<b:boolean>, day date"
    )
    model = NeuralRecommender(userCol="a.b", itemCol="DAY", **QUICK).fit(rows)
    found = lists(model.recommendForAllUsers(5, exclude=rows.where(F.col("day") == days[0])))
    assert {user: sorted(items) for user, items in found.items()} == {
        True: days[1:],
        False: days[1:],
    }


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"userCol": "past"}, "'past' is of type array<int>, but ids must be"),
        ({"historyCol": "genre"}, "'genre' holds one value in each row"),
        ({"userCol": "item"}, "'item' describes both users and items"),
        ({"featuresCols": ["genre"]}, "featuresCols means nothing to a recommender"),
        ({"minCount": 2}, "takes no minCount"),
        ({"textCols": ["genre"]}, "List it in userFeaturesCols or itemFeaturesCols too"),
        ({"itemFeaturesCols": ["year"]}, "Cannot find the feature column 'year'"),
    ],
)
def test_a_mistake_is_refused_before_any_row_is_read(clicks, params, message):
    with pytest.raises(InvalidInputError, match=message):
        NeuralRecommender(**params).fit(clicks)


def test_two_tables_that_would_be_taken_for_one_are_refused(clicks):
    tables = nn.table(4), nn.table(4)
    items = nn.Network(nn.concat(*(table(nn.input("item")) for table in tables)))
    past = nn.input("past").sequence(max_length=3)
    users = nn.Network(nn.concat(*(table(past).mean(0) for table in tables)))
    with pytest.raises(InvalidInputError, match="Two tables of one tower are named 'item_table'"):
        NeuralRecommender(userNetwork=users, itemNetwork=items).fit(clicks)


def test_a_wrong_question_is_refused(model, clicks):
    with pytest.raises(InvalidInputError, match="at least 1 long"):
        model.recommendForAllUsers(0)
    with pytest.raises(InvalidInputError, match="'user' was of type string in fit"):
        model.recommendForAllUsers(1, exclude=clicks.withColumn("user", F.lit(1)))
