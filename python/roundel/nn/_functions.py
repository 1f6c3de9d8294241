"""The methods of a node that have no weights: shapes, reductions, functions and operators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from roundel.nn._checks import integer, number

if TYPE_CHECKING:
    from roundel.nn._node import Node

_LARGEST = float(np.finfo(np.float32).max)


class Functions(ABC):
    """The base of `Node`."""

    # Makes a NumPy scalar on the left defer to the operators below.
    __array_ufunc__ = None

    @abstractmethod
    def _then(self, op: str, **fields: object) -> Node:
        """An operation on this node alone."""

    @abstractmethod
    def _arithmetic(self, op: str, *others: Functions | float, reflected: bool = False) -> Node:
        """An operation on this node and others. This one comes first, or last if `reflected`."""

    def reshape(self, *shape: int) -> Node:
        """Gives each row a new shape, in which one -1 stands for the rest: `x.reshape(4, -1)`."""
        return self._then("reshape", shape=tuple(integer("An axis", axis) for axis in shape))

    def flatten(self) -> Node:
        """Gives each row one axis."""
        return self.reshape(-1)

    def transpose(self, *axes: int) -> Node:
        """Puts a row's axes in this order."""
        return self._then("transpose", axes=tuple(integer("An axis", axis) for axis in axes))

    def slice(
        self, start: int = 0, stop: int | None = None, step: int = 1, *, axis: int = -1
    ) -> Node:
        """Keeps `start:stop:step` of an axis, as Python does."""
        given = {"axis": axis, "start": start, "stop": stop, "step": step}
        fields = {name: integer(name, value) for name, value in given.items() if value is not None}
        return self._then("slice", **fields)

    def sum(self, *axes: int, keep: bool = False) -> Node:
        """The sum over these axes of a row, or over all. With `keep` they stay, with length 1."""
        return self._reduced("sum", axes, keep)

    def mean(self, *axes: int, keep: bool = False) -> Node:
        """The mean, likewise. `mean(0, 1)` of an image is global average pooling."""
        return self._reduced("mean", axes, keep)

    def max(self, *axes: int, keep: bool = False) -> Node:
        """The largest value, likewise. `max(0, 1)` of an image is global max pooling."""
        return self._reduced("max", axes, keep)

    def min(self, *axes: int, keep: bool = False) -> Node:
        """The smallest value, likewise."""
        return self._reduced("min", axes, keep)

    def interactions(self) -> Node:
        """The dot product of each pair among `[vectors, width]`, as `nn.interactions` gives."""
        return self._then("interactions")

    def rows_sum(self) -> Node:
        """In a loss or a metric: the sum of all elements of all rows, on all ranks."""
        return self._then("rows_sum")

    def rows_mean(self) -> Node:
        """In a loss or a metric: the mean of all elements of all rows, on all ranks."""
        return self._then("rows_mean")

    def relu(self) -> Node:
        """The rectifier, `max(x, 0)`."""
        return self._then("relu")

    def gelu(self) -> Node:
        """The exact Gaussian error linear unit."""
        return self._then("gelu")

    def silu(self) -> Node:
        """`x / (1 + exp(-x))`, also known as swish."""
        return self._then("silu")

    def tanh(self) -> Node:
        """The hyperbolic tangent."""
        return self._then("tanh")

    def sigmoid(self) -> Node:
        """The logistic function, `1 / (1 + exp(-x))`."""
        return self._then("sigmoid")

    def leaky_relu(self, slope: float = 0.01) -> Node:
        """`x` above zero, and `slope * x` below."""
        return self._then("leaky_relu", slope=number("slope", slope))

    def elu(self, alpha: float = 1.0) -> Node:
        """`x` above zero, and `alpha * (exp(x) - 1)` below."""
        return self._then("elu", alpha=number("alpha", alpha))

    def softplus(self) -> Node:
        """`log(1 + exp(x))`."""
        return self._then("softplus")

    def exp(self) -> Node:
        """The exponential."""
        return self._then("exp")

    def expm1(self) -> Node:
        """`exp(x) - 1`, exact for small `x` too."""
        return self._then("expm1")

    def log(self) -> Node:
        """The natural logarithm."""
        return self._then("log")

    def log1p(self) -> Node:
        """`log(1 + x)`, exact for small `x` too."""
        return self._then("log1p")

    def sqrt(self) -> Node:
        """The square root."""
        return self._then("sqrt")

    def square(self) -> Node:
        """`x * x`."""
        return self._then("square")

    def abs(self) -> Node:
        """The magnitude."""
        return self._then("abs")

    def sin(self) -> Node:
        """The sine, of radians."""
        return self._then("sin")

    def cos(self) -> Node:
        """The cosine, of radians."""
        return self._then("cos")

    def erf(self) -> Node:
        """The Gauss error function."""
        return self._then("erf")

    def nan_to_num(
        self, nan: float = 0.0, posinf: float = _LARGEST, neginf: float = -_LARGEST
    ) -> Node:
        """Replaces NaN and the infinities; these by default with the ends of float32's range."""
        bounded = (self < -_LARGEST)._arithmetic("where", neginf, self)
        bounded = (self > _LARGEST)._arithmetic("where", posinf, bounded)
        return self._arithmetic("not_equal", self)._arithmetic("where", nan, bounded)

    def stop_gradient(self) -> Node:
        """The same values, through which nothing is learned."""
        return self._then("stop_gradient")

    def minimum(self, other: Node | float) -> Node:
        """The smaller of each pair of elements."""
        return self._arithmetic("minimum", other)

    def maximum(self, other: Node | float) -> Node:
        """The larger of each pair of elements."""
        return self._arithmetic("maximum", other)

    def equal(self, other: Node | float) -> Node:
        """1 where the elements are equal, else 0. `==` tells whether nodes are the same one."""
        return self._arithmetic("equal", other)

    def not_equal(self, other: Node | float) -> Node:
        """0 where the elements are equal, else 1."""
        return self._arithmetic("not_equal", other)

    def softmax(self) -> Node:
        """Turns the last axis into probabilities."""
        return self._then("softmax")

    def argmax(self) -> Node:
        """The position of the largest element on the last axis, which is left with length 1."""
        return self._then("argmax")

    def _reduced(self, op: str, axes: tuple[int, ...], keep: bool) -> Node:
        chosen = {"axes": tuple(integer("An axis", axis) for axis in axes)} if axes else {}
        return self._then(op, **chosen, keep=bool(keep))

    def __add__(self, other: Node | float) -> Node:
        return self._arithmetic("add", other)

    def __radd__(self, other: float) -> Node:
        return self._arithmetic("add", other, reflected=True)

    def __sub__(self, other: Node | float) -> Node:
        return self._arithmetic("sub", other)

    def __rsub__(self, other: float) -> Node:
        return self._arithmetic("sub", other, reflected=True)

    def __mul__(self, other: Node | float) -> Node:
        return self._arithmetic("mul", other)

    def __rmul__(self, other: float) -> Node:
        return self._arithmetic("mul", other, reflected=True)

    def __truediv__(self, other: Node | float) -> Node:
        return self._arithmetic("div", other)

    def __rtruediv__(self, other: float) -> Node:
        return self._arithmetic("div", other, reflected=True)

    def __neg__(self) -> Node:
        return self * -1

    def __lt__(self, other: Node | float) -> Node:
        return self._arithmetic("less", other)

    def __le__(self, other: Node | float) -> Node:
        return self._arithmetic("less_equal", other)

    def __gt__(self, other: Node | float) -> Node:
        return self._arithmetic("greater", other)

    def __ge__(self, other: Node | float) -> Node:
        return self._arithmetic("greater_equal", other)

    def __pow__(self, exponent: float) -> Node:
        return self._then("pow", exponent=number("The exponent", exponent))

    def __abs__(self) -> Node:
        return self.abs()
