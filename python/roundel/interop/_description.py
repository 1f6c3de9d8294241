"""The table of a model's layers. roundel.ml.Description writes the same one in Scala."""

from __future__ import annotations

from typing import TYPE_CHECKING

from roundel.interop._layers import Layer, layers

if TYPE_CHECKING:
    from roundel._stored import Outline

_HEADINGS = "node", "layer", "reads", "shape", "weights"
_ALIGNMENTS = "><<<>"
_MAX_LISTED_INPUTS = 4
_STATISTICS = "mean", "variance"


class Description(str):
    """Text that a prompt or a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def describe(stored: Outline) -> Description:
    """A line for each column that was chosen by its type and for each layer, and the totals."""
    rows: list[tuple[str, ...]] = [_HEADINGS]
    total = trained = 0
    sharded = stored.manifest.get("shardedTables", ())
    for layer in layers(stored):
        own = layer.weights if layer.owner == layer.position else {}
        count = sum(array.size for array in own.values())
        learned = sum(
            array.size
            for name, array in own.items()
            if not layer.is_frozen(name) and name not in _STATISTICS
        )
        total, trained = total + count, trained + learned
        weights = f"{count:,}" if count else ""
        if f"{layer.position}.table" in sharded:
            weights = f"sharded {weights}"
        if layer.owner != layer.position:
            weights = f"as {layer.owner}"
        elif count and not learned:
            weights = f"frozen {weights}"
        title = layer.fields.get("column") or layer.fields.get("name")
        title = f"{layer.op} {title}" if title else layer.op
        rows.append((str(layer.position), title, _reads(layer), str(list(layer.shape)), weights))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            f"{text:{align}{width}}"
            for text, align, width in zip(row, _ALIGNMENTS, widths, strict=True)
        ).rstrip()
        for row in rows
    ]
    totals = f"{total:,} weights, of which {trained:,} are trained"
    return Description("\n".join([*_column_uses(stored), *lines, totals, *_placement(stored)]))


def _placement(stored: Outline) -> list[str]:
    if not stored.manifest.get("shardedTables"):
        return []
    count = len(stored.manifest["devices"])
    workers = f"{count} worker{'' if count == 1 else 's'}"
    return [
        f"Tables marked sharded were split by row over {workers}; all other weights were replicated"
    ]


def _column_uses(stored: Outline) -> list[str]:
    uses = [(use["name"], use["text"]) for use in stored.manifest.get("columnUses", ())]
    rows = [("column", "use"), *uses]
    width = max(len(name) for name, _ in rows)
    return [*(f"{name:<{width}}  {text}" for name, text in rows), ""] if uses else []


def _reads(layer: Layer) -> str:
    if len(layer.inputs) > _MAX_LISTED_INPUTS:
        return f"{layer.inputs[0]}, ..., {layer.inputs[-1]}"
    return ", ".join(map(str, layer.inputs))
