"""The nodes of a network, and the layers that make new ones."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, get_args

Activation = Literal["linear", "relu", "gelu", "silu", "tanh", "sigmoid", "softmax"]


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A tensor in a network. Shapes leave out the rows, and layers work on the last axis.

    Nodes are immutable: each method returns a new one, with weights of its own. `+`, `-`, `*` and
    `/` work element by element with a number or another node, which may also hold a single number
    or have just this one's trailing axes.
    """

    op: str
    inputs: tuple[Node, ...]
    fields: Mapping[str, object]

    # Makes a NumPy scalar on the left defer to the operators below.
    __array_ufunc__ = None

    def dense(
        self,
        units: int,
        activation: Activation = "linear",
        *,
        l2: float = 0.0,
        bias: bool = True,
    ) -> Node:
        """A fully connected layer.

        Args:
            units: The width of the result.
            activation: Applied to the result; "linear" leaves it as it is.
            l2: Adds `l2 * sum(kernel ** 2)` to what is minimized.
            bias: Whether a learned offset is added.
        """
        if activation not in get_args(Activation):
            known = ", ".join(get_args(Activation))
            raise ValueError(f"Unknown activation {activation!r}. Choose one of: {known}.")
        layer = _node(
            "dense", self, units=_integer("units", units), bias=bool(bias), l2=_number("l2", l2)
        )
        return layer if activation == "linear" else _node(activation, layer)

    def embedding(self, width: int, *, size: int | None = None, l2: float = 0.0) -> Node:
        """Learns a vector for each category of this node, which must be an `input`.

        Args:
            width: The length of the vectors.
            size: Give it if the column already holds indexes below `size`. Otherwise the column
                belongs in `categoricalCols`, and `fit` learns its vocabulary.
            l2: Adds `l2 * sum(table ** 2)` to what is minimized.
        """
        sized = {} if size is None else {"size": _integer("size", size)}
        return _node(
            "embedding", self, width=_integer("width", width), **sized, l2=_number("l2", l2)
        )

    def batch_norm(self, *, momentum: float = 0.1, epsilon: float = 1e-5) -> Node:
        """Normalizes each feature over the batch of all workers, then scales and shifts it.

        Args:
            momentum: The newest batch's share in the running statistics, which scoring uses.
            epsilon: Added to the variance.
        """
        return _node(
            "batch_norm",
            self,
            momentum=_number("momentum", momentum),
            epsilon=_number("epsilon", epsilon),
        )

    def layer_norm(self, *, epsilon: float = 1e-5) -> Node:
        """Normalizes the last axis, with `epsilon` added to its variance; scales and shifts it."""
        return _node("layer_norm", self, epsilon=_number("epsilon", epsilon))

    def dropout(self, rate: float) -> Node:
        """In training, zeroes each element with probability `rate` and scales up the others."""
        return _node("dropout", self, rate=_number("rate", rate))

    def reshape(self, *shape: int) -> Node:
        """Gives each row a new shape, in which one -1 stands for the rest: `x.reshape(4, -1)`."""
        return _node("reshape", self, shape=tuple(_integer("An axis", axis) for axis in shape))

    def relu(self) -> Node:
        """The rectifier, `max(x, 0)`."""
        return _node("relu", self)

    def gelu(self) -> Node:
        """The exact Gaussian error linear unit."""
        return _node("gelu", self)

    def silu(self) -> Node:
        """`x / (1 + exp(-x))`, also known as swish."""
        return _node("silu", self)

    def tanh(self) -> Node:
        """The hyperbolic tangent."""
        return _node("tanh", self)

    def sigmoid(self) -> Node:
        """The logistic function, `1 / (1 + exp(-x))`."""
        return _node("sigmoid", self)

    def softmax(self) -> Node:
        """Turns the last axis into probabilities."""
        return _node("softmax", self)

    def argmax(self) -> Node:
        """The position of the largest element on the last axis, which is left with length 1."""
        return _node("argmax", self)

    def __add__(self, other: Node | float) -> Node:
        return _arithmetic("add", self, other)

    def __radd__(self, other: float) -> Node:
        return _arithmetic("add", other, self)

    def __sub__(self, other: Node | float) -> Node:
        return _arithmetic("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return _arithmetic("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return _arithmetic("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return _arithmetic("mul", other, self)

    def __truediv__(self, other: Node | float) -> Node:
        return _arithmetic("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return _arithmetic("div", other, self)

    def __neg__(self) -> Node:
        return self * -1

    def __repr__(self) -> str:
        fields = "".join(f", {name}={value!r}" for name, value in self.fields.items())
        return f"Node({self.op}{fields})"


def input(column: str) -> Node:
    """Reads the column of this name. Its width comes from the data."""
    if not isinstance(column, str):
        raise TypeError(f"input takes the name of a column, but got {column!r}.")
    return _node("input", column=column)


def constant(*values: float) -> Node:
    """A number, or a vector that is the same in every row."""
    return _node("constant", values=tuple(_number("A constant", value) for value in values))


def concat(*nodes: Node) -> Node:
    """Joins nodes along their last axis."""
    return _node("concat", *check_nodes("concat", nodes))


def check_nodes(caller: str, nodes: tuple[Node, ...]) -> tuple[Node, ...]:
    """Returns the arguments of `caller` if they are one or more nodes."""
    if not nodes:
        raise ValueError(f"{caller} needs at least one node.")
    for node in nodes:
        if not isinstance(node, Node):
            raise TypeError(
                f"{caller} takes nodes, but got a {type(node).__name__}. "
                "Read a column with nn.input(name), and spread a list with *."
            )
    return nodes


def _node(op: str, *inputs: Node, **fields: object) -> Node:
    return Node(op, inputs, MappingProxyType(fields))


def _arithmetic(op: str, *operands: Node | float) -> Node:
    return _node(op, *(each if isinstance(each, Node) else constant(each) for each in operands))


def _integer(name: str, value: int) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but is {value!r}.") from None


def _number(name: str, value: float) -> float:
    if not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}.")
    return float(value)
