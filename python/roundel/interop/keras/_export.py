"""Rebuilds a fitted model from Keras's own layers and operations."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from roundel._errors import UntranslatableError
from roundel._stored import StoredModel, stored_of
from roundel.interop._layers import Layer, Output, inputs, layers, outputs
from roundel.interop.keras._export_inputs import by_name, encoded, input_names, symbol_of
from roundel.interop.keras._export_ops import operations
from roundel.interop.keras._export_recurrent import recurrent_layer
from roundel.interop.keras._library import Library

_ACTIVATIONS = "gelu", "relu", "sigmoid", "softmax", "softplus", "tanh"
_FUNCTIONS = (
    *("abs", "cos", "erf", "exp", "expm1", "log", "log1p"),
    *("sin", "sqrt", "square", "stop_gradient"),
)
_ARITHMETIC = {
    **{name: name for name in ("add", "maximum", "minimum")},
    **{"sub": "subtract", "mul": "multiply", "div": "divide"},
}
_COMPARISONS = "equal", "greater", "greater_equal", "less", "less_equal", "not_equal"
_REDUCTIONS = "max", "mean", "min", "sum"
# Keras's name for each weight, and for its regularizer.
_WEIGHTS = {
    **{"kernel": "kernel", "bias": "bias", "table": "embeddings", "value": "kernel"},
    **{"scale": "gamma", "shift": "beta", "mean": "moving_mean", "variance": "moving_variance"},
}


def to_keras(stored: Any, keras: Any = None) -> Any:
    """A functional Keras model that gives a fitted model's predictions. It needs no custom objects.

    It has an input for each column, and takes raw values: `keras_inputs` makes its arrays. A
    classifier gives probabilities, of class 1 alone if it has one logit.

    Args:
        stored: The fitted model.
        keras: The package `keras` or `tf_keras`; by default the one that `tf.keras` stands for.
    """
    library = Library.default() if keras is None else Library(keras)
    return _Exporter(stored_of(stored), library).model()


class _Exporter:
    """Has a method for each op. A node's value is a symbolic tensor, or an array if constant."""

    def __init__(self, stored: StoredModel, library: Library) -> None:
        self.stored, self.library = stored, library
        self.keras, self.layers, self.ops = library.keras, library.keras.layers, operations(library)
        self.columns, self.nodes = inputs(stored), layers(stored)
        for node in self.nodes:
            if node.op == "sequence":
                raise node.refusal("Keras")
        self.names = input_names(self.columns)
        _reserve(self.keras, [*self.names, *(node.name for node in self.nodes if node.weights)])
        self.symbols = [
            symbol_of(self.keras, column, name)
            for column, name in zip(self.columns, self.names, strict=True)
        ]
        self.encoded = {
            column.name: encoded(self.keras, self.ops, column, symbol)
            for column, symbol in zip(self.columns, self.symbols, strict=True)
        }
        self.recurrent: dict[tuple[int, str, bool], Any] = {}
        self.weighted: dict[int, tuple[Any, dict[str, Any]]] = {}

    def model(self) -> Any:
        ends = outputs(self.stored)
        needed = {end.node for end in ends}
        for node in reversed(self.nodes):
            needed.update(node.inputs if node.position in needed else ())
        values: dict[int, Any] = {}
        for node in self.nodes:
            if node.position in needed:
                values[node.position] = self._value(node, [values[each] for each in node.inputs])
        results = [self._output(end, self._tensor(values[end.node])) for end in ends]
        symbols = by_name(self.columns, self.symbols)
        return self.keras.Model(symbols, results[0] if len(results) == 1 else results)

    def _output(self, end: Output, y: Any) -> Any:
        if self.stored.manifest["task"] == "classifier":
            y = self.layers.Flatten()(y) if len(y.shape) > 2 else y
            return self.layers.Activation("sigmoid" if y.shape[-1] == 1 else "softmax")(y)
        if end.means is None:
            return y
        return y * end.scale + end.means.astype(np.float32).reshape(tuple(y.shape)[1:])

    def _value(self, node: Layer, given: list[Any]) -> Any:
        op, ops = node.op, self.ops
        if op == "reshape" and isinstance(given[0], np.ndarray):
            return given[0].reshape(node.shape)
        if op in _ARITHMETIC:
            return getattr(ops, _ARITHMETIC[op])(*self._aligned(node, given))
        if op in _COMPARISONS:
            return ops.cast(getattr(ops, op)(*self._aligned(node, given)), "float32")
        if op == "where":
            condition, *branches = self._aligned(node, given)
            return ops.where(ops.not_equal(condition, 0.0), *branches)
        given = list(map(self._tensor, given))
        if op in _ACTIVATIONS or op == "silu":
            return self.layers.Activation("swish" if op == "silu" else op)(*given)
        if op in _FUNCTIONS:
            return getattr(ops, op)(*given)
        if op in _REDUCTIONS:
            axes = [axis + 1 for axis in node.axes()]
            return self._reshaped(getattr(ops, op)(*given, axis=axes, keepdims=True), node.shape)
        method = getattr(self, f"_{op}", None)
        if method is None:
            raise node.refusal("Keras")
        return method(node, *given)

    @cached_property
    def _ones(self) -> Any:
        """A 1 for each row, from which constants and parameters get their rows."""
        first = next(iter(self.encoded.values()))
        return self.ops.ones_like(self.ops.cast(first[:, :1], "float32"))

    def _tensor(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        return self._reshaped(self._ones, [1] * value.ndim) * value

    def _reshaped(self, x: Any, shape: Sequence[int]) -> Any:
        return x if tuple(x.shape)[1:] == tuple(shape) else self.layers.Reshape(tuple(shape))(x)

    def _aligned(self, node: Layer, given: Sequence[Any]) -> list[Any]:
        """Gives the operands one rank, so that the rows line up. The first becomes a tensor."""
        rank, aligned = len(node.shape), []
        for value, shape in zip(
            [self._tensor(given[0]), *given[1:]], node.input_shapes, strict=True
        ):
            if isinstance(value, np.ndarray):
                aligned.append(value.item() if value.size == 1 else value)
            else:
                aligned.append(self._reshaped(value, ((1,) * rank + shape)[-rank:]))
        return aligned

    def _apply(self, node: Layer, kind: Any, x: Any, **config: Any) -> Any:
        """Calls the layer that holds a node's weights, and makes it if no other node has."""
        owner, is_frozen = self.nodes[node.owner], node.frozen >= node.weights.keys()
        mode = {"training": False} if node.is_frozen("mean") and not is_frozen else {}
        if node.owner in self.weighted:
            layer, first = self.weighted[node.owner]
            if config != first:
                raise UntranslatableError(
                    f"The layer '{node.name}' shares the weights of '{owner.name}' but not its "
                    "settings, which a Keras layer cannot do."
                )
            return layer(x, **mode)
        weights = {name: array for name, array in node.weights.items() if _has(name, config)}
        learned = [name for name in weights if name not in ("mean", "variance")]
        layer = kind(
            name=owner.name + "_layer" * (owner.name in self.names),
            trainable=not is_frozen,
            **config,
            **self._regularizers(owner, learned),
        )
        self.weighted[node.owner] = layer, config
        result = layer(x, **mode)
        for name, array in weights.items():
            variable = getattr(layer, _WEIGHTS[name])
            variable.assign(array.reshape(variable.shape))
            if name in learned and node.is_frozen(name) and not is_frozen:
                self._freeze(variable, f"{name} of '{owner.name}'")
        return result

    def _regularizers(self, node: Layer, names: Sequence[str]) -> dict[str, Any]:
        found = {}
        for name in names:
            l1, l2 = node.fields.get("penalties", {}).get(name, (0.0, 0.0))
            l2 += node.fields.get("l2", 0.0) if name in ("kernel", "table") else 0.0
            if l1 or l2:
                found[f"{_WEIGHTS[name]}_regularizer"] = self.keras.regularizers.L1L2(l1, l2)
        return found

    def _freeze(self, variable: Any, title: str) -> None:
        if self.library.is_keras_2:
            warnings.warn(
                f"Keras 2 freezes whole layers only, so the {title} is trainable.", stacklevel=1
            )
        else:
            variable.trainable = False

    def _input(self, node: Layer) -> Any:
        return self.encoded[node["column"]]

    def _constant(self, node: Layer) -> Any:
        return np.array(node["values"], np.float32)

    def _parameter(self, node: Layer) -> Any:
        if "table" in node.weights:
            # Keras's own layers show a table only by looking it up.
            size = node.shape[0]
            return self._looked_up(
                node, self.ops.cast(self._ones, "int32") * np.arange(size, dtype=np.int32)
            )
        units = math.prod(node.shape)
        value = self._apply(node, self.layers.Dense, self._ones, units=units, use_bias=False)
        return self._reshaped(value, node.shape)

    def _dense(self, node: Layer, x: Any) -> Any:
        return self._apply(node, self.layers.Dense, x, units=node["units"], use_bias=node["bias"])

    def _cross(self, node: Layer, x: Any, first: Any, read: Any) -> Any:
        y = self._apply(node, self.layers.Dense, read, units=node.shape[-1], use_bias=node["bias"])
        return first * y + x

    def _interactions(self, node: Layer, *parts: Any) -> Any:
        count, width = node.vectors()
        flat = self._concat(node, *(self.layers.Flatten()(part) for part in parts))
        vectors = self._reshaped(flat, (count, width))
        products = self.layers.Dot(axes=2)([vectors, vectors])
        return self._concat(node, *(products[:, row, :row] for row in range(1, count)))

    def _grouped_dense(self, node: Layer, x: Any) -> Any:
        groups, each, units = node.weights["kernel"].shape
        lanes = math.prod(node.shape[:-1])
        y = self._apply(
            node,
            self.layers.EinsumDense,
            self._reshaped(x, (lanes, groups, each)),
            equation="algi,giu->algu",
            output_shape=(lanes, groups, units),
            bias_axes="gu" if node["bias"] else None,
        )
        return self._reshaped(y, node.shape)

    def _looked_up(self, node: Layer, indexes: Any) -> Any:
        size, width = node.weights["table"].shape
        return self._apply(node, self.layers.Embedding, indexes, input_dim=size, output_dim=width)

    def _present(self, indexes: Any) -> Any:
        present = self.ops.cast(self.ops.greater_equal(indexes, 0), "float32")
        return self.ops.expand_dims(present, axis=-1)

    def _embedding(self, node: Layer, x: Any) -> Any:
        if self.nodes[node.inputs[0]].op != "input":
            return self._reshaped(self._looked_up(node, self.ops.cast(x, "int32")), node.shape)
        if not any(x is symbol for symbol in self.symbols):
            return self._reshaped(self._looked_up(node, x), node.shape)
        rows = self._looked_up(node, self.ops.maximum(x, 0)) * self._present(x)
        return self._reshaped(rows, node.shape)

    def _embedding_bag(self, node: Layer, x: Any) -> Any:
        ops, present = self.ops, self._present(x)
        total = ops.sum(self._looked_up(node, ops.maximum(x, 0)) * present, axis=1)
        return (
            total if node["mode"] == "sum" else total / ops.maximum(ops.sum(present, axis=1), 1.0)
        )

    def _norm(self, node: Layer, kind: Any, x: Any, **config: Any) -> Any:
        for option, name, idle in ("scale", "scale", 1.0), ("center", "shift", 0.0):
            config[option] = not (node.is_frozen(name) and (node.weights[name] == idle).all())
        return self._apply(node, kind, x, epsilon=node["epsilon"], **config)

    def _batch_norm(self, node: Layer, x: Any) -> Any:
        config = {"fused": False} if self.library.is_keras_2 and node["biased"] else {}
        kind = self.layers.BatchNormalization
        return self._norm(node, kind, x, momentum=1.0 - node["momentum"], **config)

    def _layer_norm(self, node: Layer, x: Any) -> Any:
        return self._norm(node, self.layers.LayerNormalization, x)

    def _padding(self, node: Layer, x: Any, value: float = 0.0) -> Any:
        pads = [[0, 0], *map(list, node.padding()), [0, 0]]
        return self.ops.pad(x, pads, constant_values=value) if np.any(pads) else x

    def _conv(self, node: Layer, x: Any) -> Any:
        strides, dilations = tuple(node["strides"]), tuple(node["dilations"])
        # Keras takes strides or dilations, but not both.
        has_both = max(strides) > 1 and max(dilations) > 1
        is_same = node["padding"] == "same" and not has_both
        y = self._apply(
            node,
            getattr(self.layers, f"Conv{len(strides)}D"),
            x if is_same else self._padding(node, x),
            filters=node["filters"],
            kernel_size=tuple(node["window"]),
            strides=1 if has_both else strides,
            dilation_rate=dilations,
            padding="same" if is_same else "valid",
            groups=node["groups"],
            use_bias=node["bias"],
            data_format="channels_last",
        )
        return y[(slice(None), *(slice(None, None, step) for step in strides))] if has_both else y

    def _pool(self, kind: str, node: Layer, x: Any, padding: str = "valid") -> Any:
        pool = getattr(self.layers, f"{kind}Pooling{len(node['window'])}D")
        return pool(tuple(node["window"]), tuple(node["strides"]), padding, "channels_last")(x)

    def _max_pool(self, node: Layer, x: Any) -> Any:
        if node["padding"] == "same":
            return self._pool("Max", node, x, "same")
        return self._pool("Max", node, self._padding(node, x, float(np.finfo(np.float32).min)))

    def _avg_pool(self, node: Layer, x: Any) -> Any:
        if node["padding"] == "same" and not node["count_padding"]:
            return self._pool("Average", node, x, "same")
        mean = self._pool("Average", node, self._padding(node, x))
        if node["count_padding"] or not np.any(node.padding()):
            return mean
        return mean / self._pool("Average", node, self._padding(node, self.ops.ones_like(x)))

    def _dropout(self, node: Layer, x: Any) -> Any:
        shared = {axis % len(node.shape) for axis in node["shared_axes"]}
        sizes = (1 if axis in shared else size for axis, size in enumerate(node.shape))
        return self.layers.Dropout(node["rate"], (None, *sizes) if shared else None)(x)

    def _gaussian_noise(self, node: Layer, x: Any) -> Any:
        # Keras 3 takes no deviation above 1.
        return x + self.layers.GaussianNoise(1.0)(self.ops.zeros_like(x)) * node["deviation"]

    def _recurrent(self, node: Layer, x: Any, *first: Any) -> Any:
        if node["masked"] or (node["sequences"] and node.fields.get("cell")):
            raise node.refusal("Keras", "it has a mask, or gives the cell state of every step")
        units, halves = node["units"], []
        for nth, prefix in enumerate(["", "reverse_"][: 1 + node["bidirectional"]]):
            backwards = node["reverse"] or nth == 1
            state = [each[:, nth * units : (nth + 1) * units] for each in first]
            if (key := (node.owner, prefix, backwards)) not in self.recurrent:
                self.recurrent[key] = recurrent_layer(self.keras, node, prefix, backwards)
            y, *last = self.recurrent[key](x, initial_state=state or None)
            if node["sequences"]:
                halves.append(y[:, ::-1] if backwards else y)
            else:
                halves.append(last[bool(node.fields.get("cell"))])
        return self._concat(node, *halves)

    _rnn = _gru = _lstm = _recurrent

    def _concat(self, node: Layer, *parts: Any) -> Any:
        return parts[0] if len(parts) == 1 else self.layers.Concatenate()(list(parts))

    def _reshape(self, node: Layer, x: Any) -> Any:
        return self._reshaped(x, node.shape)

    def _transpose(self, node: Layer, x: Any) -> Any:
        return self.layers.Permute([axis + 1 for axis in node.axes()])(x)

    def _slice(self, node: Layer, x: Any) -> Any:
        axis, part = node.window_slice()
        return x[(*[slice(None)] * (axis + 1), part)]

    def _matmul(self, node: Layer, left: Any, right: Any) -> Any:
        rank = len(node.input_shapes[1])
        if node["transpose_right"]:
            right = self.layers.Permute([*range(1, rank - 1), rank, rank - 1])(right)
        if len(shape := node.input_shapes[0]) != rank:
            left = self._reshaped(left, (math.prod(shape[:-1]), shape[-1]))
        return self._reshaped(self.ops.matmul(left, right), node.shape)

    def _argmax(self, node: Layer, x: Any) -> Any:
        return self.ops.cast(self.ops.expand_dims(self.ops.argmax(x, axis=-1), axis=-1), "float32")

    def _leaky_relu(self, node: Layer, x: Any) -> Any:
        if node["slope"] < 0:
            return self.ops.where(self.ops.greater(x, 0.0), x, x * node["slope"])
        return self.layers.LeakyReLU(node["slope"])(x)

    def _elu(self, node: Layer, x: Any) -> Any:
        return self.layers.ELU(node["alpha"])(x)

    def _pow(self, node: Layer, x: Any) -> Any:
        return self.ops.power(x, float(node["exponent"]))


def _has(weight: str, config: dict[str, Any]) -> bool:
    """Whether a layer of this config has the weight."""
    return bool(config.get({"scale": "scale", "shift": "center"}.get(weight, ""), True))


def _reserve(keras: Any, names: Sequence[str]) -> None:
    """Moves Keras's counters past these names, such as `sum_1`, so that no other gets them."""
    for name in names:
        match = re.fullmatch(r"(.*?)(?:_(\d{1,4}))?", name)
        while match and keras.backend.get_uid(match[1]) <= int(match[2] or 0):
            pass
