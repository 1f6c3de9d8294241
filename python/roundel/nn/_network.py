"""A finished network and its JSON form, which docs/formats.md defines."""

from __future__ import annotations

import json
from typing import Any

from roundel.nn._node import Node, check_nodes

_VERSION = 1


class Network:
    """The graph that computes one or more outputs, without weights.

    Networks are immutable, and equal if their graphs are.
    """

    def __init__(self, *outputs: Node) -> None:
        self._document = _describe(check_nodes("Network", outputs))

    @classmethod
    def from_json(cls, text: str) -> Network:
        """Reads what `to_json` wrote, in any language. The nodes are checked by `fit`."""
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            raise ValueError(f"A network must be JSON, but {text[:40]!r} is not: {error}") from None
        if not (isinstance(document, dict) and {"version", "nodes", "outputs"} <= document.keys()):
            raise ValueError(
                f"A network is a JSON object with version, nodes and outputs; got {text[:40]!r}."
            )
        network = cls.__new__(cls)
        network._document = document
        return network

    def to_json(self) -> str:
        """The network as versioned JSON, which Scala and Java read too."""
        return json.dumps(self._document, separators=(",", ":"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._document == other._document

    def __hash__(self) -> int:
        return hash(tuple(node["op"] for node in self._document["nodes"]))

    def __repr__(self) -> str:
        nodes = self._document["nodes"]
        columns = [node["column"] for node in nodes if node["op"] == "input"]
        outputs = len(self._document["outputs"])
        return f"Network(inputs={columns}, nodes={len(nodes)}, outputs={outputs})"


def _describe(outputs: tuple[Node, ...]) -> dict[str, Any]:
    """Lists the nodes depth first, on a stack of its own so that no graph is too deep."""

    def identity(node: Node) -> object:
        return node.fields["column"] if node.op == "input" else node

    records: list[dict[str, object]] = []
    positions: dict[object, int] = {}
    stack = [(node, False) for node in reversed(outputs)]
    while stack:
        node, inputs_listed = stack.pop()
        if identity(node) in positions:
            continue
        if not inputs_listed:
            stack.append((node, True))
            stack.extend((each, False) for each in reversed(node.inputs))
            continue
        record: dict[str, object] = {"op": node.op}
        if node.inputs:
            record["inputs"] = [positions[identity(each)] for each in node.inputs]
        for name, value in node.fields.items():
            record[name] = list(value) if isinstance(value, tuple) else value
        positions[identity(node)] = len(records)
        records.append(record)
    return {
        "version": _VERSION,
        "nodes": records,
        "outputs": [positions[identity(node)] for node in outputs],
    }
