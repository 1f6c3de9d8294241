"""One table of learned vectors for several columns."""

from __future__ import annotations

from dataclasses import replace

from roundel.nn._checks import integer, number
from roundel.nn._graph import depth_first
from roundel.nn._node import Node, check_nodes, input


class Table:
    """What `nn.table` gives. Call it with an input, a sequence or the name of a column.

    Its embeddings are named after the first column that it was given. A recommender's two networks
    share the tables that have one name.
    """

    def __init__(self, width: int, l2: float) -> None:
        self._width, self._l2 = integer("width", width), number("l2", l2)
        self._name: str | None = None

    def __call__(self, values: Node | str) -> Node:
        """The vector of an input's category, or of each step of a sequence."""
        node = input(values) if isinstance(values, str) else check_nodes("A table", (values,))[0]
        if self._name is None:
            self._name = f"{next(depth_first([node])).fields.get('column')}_table"
        return replace(node.embedding(self._width, l2=self._l2).named(self._name), shares=self)


def table(width: int, *, l2: float = 0.0) -> Table:
    """One table of learned vectors, and one vocabulary, for several columns of categories.

    Example::

        items = nn.table(32)
        x = nn.concat(items(nn.input("item")), items(nn.input("history").sequence()).mean(0))

    Args:
        width: The length of the vectors.
        l2: Adds `l2 * sum(table ** 2)` to what is minimized.
    """
    return Table(width, l2)
