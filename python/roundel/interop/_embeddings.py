"""Finds the table of a column's embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING

from roundel._errors import InvalidInputError
from roundel.interop._layers import layers

if TYPE_CHECKING:
    from roundel._stored import Outline


def find_table(stored: Outline, column: str, layer: int | None) -> tuple[str, int]:
    """The table's name, and the column's place among the fields. `layer` chooses among several."""
    network = layers(stored)
    readers = []
    for each in network:
        read = network[each.inputs[0]] if each.op.startswith("embedding") else None
        read = network[read.inputs[0]] if read and read.op == "sequence" else read
        if read and read.op == "input":
            readers.append((read["column"], each))
    names = list(dict.fromkeys(name for name, _ in readers))
    matches = [n for n in names if n == column] or [n for n in names if n.lower() == column.lower()]
    if len(matches) != 1:
        known = f"It has embeddings of: {', '.join(names)}." if names else "It has none at all."
        raise InvalidInputError(f"The model has no embedding of the column '{column}'. {known}")
    found = [each for name, each in readers if name == matches[0]]
    chosen = [each for each in found if layer in (None, each.position)]
    if len({each.owner for each in chosen}) != 1:
        nodes = ", ".join(str(each.position) for each in found)
        raise InvalidInputError(
            f"The embeddings of the column '{column}' are the nodes {nodes}. Give one as layer."
        )
    fields = [field["column"]["name"] for field in stored.manifest["fields"]]
    return f"{chosen[0].owner}.table", fields.index(matches[0])
