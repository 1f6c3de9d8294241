"""Turns the JVM's exceptions into Python's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors.exceptions.captured import CapturedException

from roundel._errors import DivergedError, InvalidInputError, RoundelError
from roundel._session import attach

# The most specific first.
_ERRORS: dict[str, type[RoundelError]] = {
    "roundel.InvalidInputException": InvalidInputError,
    "roundel.DivergedException": DivergedError,
    "roundel.RoundelException": RoundelError,
}


@contextmanager
def roundel_errors() -> Iterator[None]:
    """Raises the JVM's Roundel exceptions as their Python twins, and leaves Spark's own alone."""
    try:
        yield
    except (Py4JJavaError, CapturedException) as error:
        thrown = error.java_exception if isinstance(error, Py4JJavaError) else error._origin
        twin = _twin(thrown)
        if twin is None:
            raise
        raise twin from None


def _twin(thrown: Any) -> RoundelError | None:
    jvm: Any = attach()._jvm
    cause = thrown
    while cause is not None:
        for name, kind in _ERRORS.items():
            if jvm.py4j.reflection.TypeUtil.isInstanceOf(name, cause):
                twin = kind(cause.getMessage())
                twin.jvm_trace = jvm.org.apache.spark.util.Utils.exceptionString(thrown)
                return twin
        cause = cause.getCause()
    return None
