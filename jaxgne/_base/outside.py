"""Eager derivatives that run as programs of their own, outside the trace that asks for them.

Under a plain ``grad``, JAX would compile a function together with its derivative, and with no
options. Here the value comes from an ordinary call, which can use all cores and compile only what
it needs. The derivative is an opaque linear operation, which is compiled when it is run.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .compiling import compiled

Types = tuple[jax.ShapeDtypeStruct, ...]


def has_values(tree: Any) -> bool:
    """Whether every tracer in a tree stands for numbers that are known now, as under ``grad``."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return all(tracer.to_concrete_value() is not None for tracer in tracers)


@dataclasses.dataclass(frozen=True)
class _Transposed:
    function: Callable[..., Any]
    types: Types
    used: tuple[bool, ...]  # the function's results whose cotangents are not known to be 0

    def __call__(self, data: Any, vectors: list[Any]) -> list[Any]:
        def function(arguments: list[Any]) -> list[Any]:
            return list(itertools.compress(self.function(data, arguments), self.used))

        return jax.linear_transpose(function, list(self.types))(vectors)[0]


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Callable[..., Any]
    axes: tuple[int | None, ...]

    def __call__(self, data: Any, vectors: list[Any]) -> list[Any]:
        return jax.vmap(self.function, (None, list(self.axes)))(data, vectors)


@dataclasses.dataclass(frozen=True, eq=False)
class _Operation:
    function: Callable[..., Any]
    data: Any
    results: Types
    quick: bool

    def changed(self, function: Callable[..., Any], results: Types) -> "_Operation":
        return _Operation(function, self.data, results, self.quick)

    def run(self, *vectors: Any) -> list[Any]:
        return compiled(self.function, self.quick)(self.data, list(vectors))


def apply_linear(
    function: Callable[..., Any], data: Any, vectors: list[Any], results: list[Any], quick: bool
) -> list[Any]:
    """``function(data, vectors)``, which is linear in the vectors and shaped like ``results``.

    ``data`` holds no tracer. Functions that are equal share their compiled programs.
    """
    return _linear.bind(*vectors, operation=_Operation(function, data, _types(results), quick))


def _types(arrays: Any) -> Types:
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


def _transpose(cotangents: Any, *vectors: Any, operation: _Operation) -> list[Any]:
    types = _types(getattr(vector, "aval", vector) for vector in vectors)
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(vectors)
    transposed = operation.changed(_Transposed(operation.function, types, used), types)
    return _linear.bind(*itertools.compress(cotangents, used), operation=transposed)


def _map(vectors: Any, axes: Any, operation: _Operation) -> tuple[list[Any], list[int]]:
    count = next(v.shape[a] for v, a in zip(vectors, axes, strict=True) if a is not None)
    types = tuple(jax.ShapeDtypeStruct((count, *r.shape), r.dtype) for r in operation.results)
    mapped = operation.changed(_Mapped(operation.function, tuple(axes)), types)
    return _linear.bind(*vectors, operation=mapped), [0] * len(types)


def _tangent(vectors: Any, tangents: Any, operation: _Operation) -> tuple[list[Any], list[Any]]:
    pair = vectors, map(ad.instantiate_zeros, tangents)
    return tuple(_linear.bind(*each, operation=operation) for each in pair)


def _inline(*vectors: Any, operation: _Operation) -> list[Any]:
    return operation.function(operation.data, list(vectors))


_linear = Primitive("jaxgne_linear")
_linear.multiple_results = True
_linear.def_impl(lambda *vectors, operation: operation.run(*vectors))
_linear.def_abstract_eval(
    lambda *_, operation: [jax.core.ShapedArray(r.shape, r.dtype) for r in operation.results]
)
ad.primitive_jvps[_linear] = _tangent
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _map
mlir.register_lowering(_linear, mlir.lower_fun(_inline))
