"""What a model shows of its network, and its ways out to other frameworks."""

from __future__ import annotations

import importlib
import os
import warnings
from typing import TYPE_CHECKING, Any

from roundel.interop._description import describe
from roundel.interop._layers import check_exportable

if TYPE_CHECKING:
    from roundel._stored import Outline, StoredModel

_OUTPUT_PARAMS = {
    "classifier": ("rawPredictionCol", "probabilityCol", "predictionCol"),
    "regressor": ("predictionCol", "quantilesCol"),
}


class Exports:
    """A mixin of the models. It reads their stored bytes and their params, and needs no JVM."""

    if TYPE_CHECKING:

        def _stored(self) -> StoredModel: ...

        def _outline(self) -> Outline: ...

    def describe(self) -> str:
        """A table of the layers, with what each reads, its shape and the count of its weights."""
        return describe(self._outline())

    def to_keras(self) -> Any:
        """A Keras model with this model's layers and weights."""
        stored = self._exported("Keras")
        return _framework("keras").to_keras(stored)

    def to_torch(self) -> Any:
        """A `torch.nn.Module` with this model's layers and weights, in evaluation mode.

        It takes a tensor for each of `inputCols`, and imputes and standardizes as this model does.
        `roundel.interop.torch.torch_inputs` makes those tensors. A classifier's gives its logits.
        """
        stored = self._exported("PyTorch")
        return _framework("torch").to_torch(stored)

    def to_onnx(
        self,
        path: str | os.PathLike[str],
        *,
        null_string: str = "<null>",
        null_integer: int = -(2**63),
    ) -> None:
        """Writes an ONNX file that takes raw columns and gives the columns that `transform` adds.

        It treats invalid numbers as `handleInvalid="keep"` does.

        Args:
            path: A local file.
            null_string: What the file takes in place of a null string, since ONNX has no null.
            null_integer: The same for an integer, a boolean or a date. A missing number is NaN.
        """
        stored = self._exported("ONNX")
        params = _OUTPUT_PARAMS.get(stored.manifest["task"], ())
        if stored.manifest["task"] == "regressor":
            params = params[: len(stored.manifest["outputs"])]
        names = [self._param(name) for name in params] if params else self._param("outputCols")
        _framework("onnx").to_onnx(
            stored,
            path,
            output_names=None if names is None or None in names else names,
            label_name=self._param("predictedLabelCol"),
            thresholds=self._param("thresholds"),
            null_string=null_string,
            null_integer=null_integer,
        )

    def _exported(self, framework: str) -> StoredModel:
        stored = self._stored()
        check_exportable(stored, framework)
        for column in (field["column"] for field in stored.manifest["fields"]):
            if "collation" in column:
                warnings.warn(
                    f"The column '{column['name']}' has the collation {column['collation']}, but "
                    "an exported model compares strings exactly. Spell its values as "
                    f"embeddings({column['name']!r}) lists them.",
                    stacklevel=3,
                )
        return stored

    def _param(self: Any, name: str) -> Any:
        """The value of a param, or None if this model has none."""
        return self.getOrDefault(name) if self.hasParam(name) and self.isDefined(name) else None


def _framework(name: str) -> Any:
    try:
        return importlib.import_module(f"roundel.interop.{name}")
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"to_{name} needs the package {name}. Run: pip install {name}", name=name
        ) from None
