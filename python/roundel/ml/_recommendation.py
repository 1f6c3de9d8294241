"""The recommender, and its model."""

from __future__ import annotations

import functools
import operator
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame, SparkSession, functions

from roundel._datasets import require_dataframe
from roundel.ml import _connect
from roundel.ml._params import RecommenderParams
from roundel.ml._setters import RecommenderSetters
from roundel.ml._stage import TrainedNetwork, Trainer

if TYPE_CHECKING:
    from typing_extensions import Self

_USERS, _ITEMS = 0, 1


class NeuralRecommenderModel(RecommenderParams, TrainedNetwork):
    """A model from `NeuralRecommender`, with the methods of Spark's `ALSModel`.

    `transform` adds the score of each row's user and item. A method that takes users or items
    computes their vectors from the rows' features. If the rows have none of the features that a
    tower reads, it takes the vectors that the fit has left.
    """

    @property
    def userFactors(self) -> DataFrame:
        """Each user of the fit, as `id`, with its vector, as `features`."""
        return self._ask("factors", _USERS)

    @property
    def itemFactors(self) -> DataFrame:
        """Each item of the fit, as `id`, with its vector, as `features`."""
        return self._ask("factors", _ITEMS)

    def recommendForAllUsers(
        self, numItems: int, exclude: DataFrame | None = None, items: DataFrame | None = None
    ) -> DataFrame:
        """For each user of the fit, its best items as `recommendations`, each with its `rating`.

        Args:
            numItems: The length of each list.
            exclude: Rows of a user and an item that it must not get, such as those of the fit.
            items: The items to choose from in place of the fit's, which may be new ones.
        """
        return self._recommend("recommendForAllUsers", _USERS, numItems, exclude, items)

    def recommendForUserSubset(
        self,
        dataset: DataFrame,
        numItems: int,
        exclude: DataFrame | None = None,
        items: DataFrame | None = None,
    ) -> DataFrame:
        """As `recommendForAllUsers`, for the users in `dataset`, which may be new ones."""
        require_dataframe(dataset, name := "recommendForUserSubset")
        return self._recommend(name, _USERS, numItems, exclude, items, dataset)

    def recommendForAllItems(
        self, numUsers: int, exclude: DataFrame | None = None, users: DataFrame | None = None
    ) -> DataFrame:
        """For each item of the fit, the users that score it highest."""
        return self._recommend("recommendForAllItems", _ITEMS, numUsers, exclude, users)

    def recommendForItemSubset(
        self,
        dataset: DataFrame,
        numUsers: int,
        exclude: DataFrame | None = None,
        users: DataFrame | None = None,
    ) -> DataFrame:
        """As `recommendForAllItems`, for the items in `dataset`, which may be new ones."""
        require_dataframe(dataset, name := "recommendForItemSubset")
        return self._recommend(name, _ITEMS, numUsers, exclude, users, dataset)

    def setUserCol(self, value: str) -> Self:
        """Reads the users' ids from this column."""
        return self._set(userCol=value)

    def setItemCol(self, value: str) -> Self:
        """Reads the items' ids from this column."""
        return self._set(itemCol=value)

    def setPredictionCol(self, value: str) -> Self:
        """Names the column that `transform` adds."""
        return self._set(predictionCol=value)

    def setColdStartStrategy(self, value: str) -> Self:
        """Sets what becomes of new users and items: `"keep"`, `"nan"` or `"drop"`."""
        return self._set(coldStartStrategy=value)

    def _recommend(
        self,
        method: str,
        side: int,
        count: int,
        exclude: DataFrame | None,
        among: DataFrame | None,
        subset: DataFrame | None = None,
    ) -> DataFrame:
        given = {"subset": subset, "exclude": exclude, "among": among}
        frames = {name: frame for name, frame in given.items() if frame is not None}
        for frame in frames.values():
            require_dataframe(frame, method)
        return self._ask("recommend", side, min(operator.index(count), 2**31 - 1), **frames)

    def _ask(self, *call: str | int, **frames: DataFrame) -> DataFrame:
        """Spark Connect passes a model one frame, so each of these is a struct in their union."""
        parts = [frame.select(functions.struct("*").alias(name)) for name, frame in frames.items()]
        rows = functools.reduce(
            lambda a, b: a.unionByName(b, allowMissingColumns=True),
            parts or [SparkSession.active().range(0)],
        )
        return self._transform(_connect.marked(rows, *call))


class NeuralRecommender(RecommenderSetters, Trainer[NeuralRecommenderModel]):
    """Learns which items each user would choose, from rows that each say that a user chose an item.

    Two networks, the towers, give users and items vectors, whose dot product is the score.

    Example::

        model = NeuralRecommender(userCol="user", itemCol="item").fit(clicks)
        model.recommendForAllUsers(10, exclude=clicks)
    """

    _jvm_class = "roundel.ml.NeuralRecommender"

    def _create_model(self, java_model: Any) -> NeuralRecommenderModel:
        return NeuralRecommenderModel(java_model)
