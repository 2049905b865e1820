"""``jax.jit``, with the CPU compiler set up for programs of many small kernels."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend
import numpy as np
from jax import lax

from .devices import devices

T = TypeVar("T")

# Together these cut the time to compile a solve to a third, and leave its speed as it is.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,  # which still vectorises
}
# These cut it to a quarter of that. Kernels on many numbers then take five times as long.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# For a block of games. The first pass would undo ``control.stored``, and the second fails on it.
_BLOCK_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"
}


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_transformation() -> bool:
    """Whether the caller runs inside ``jit``, ``vmap``, ``grad`` or the like."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != jax.extend.core.get_opaque_trace_state())


def concrete(tree: T) -> T | None:
    """The numbers behind a tree's tracers, if all are known now, as they are under ``grad``."""
    leaves, structure = jax.tree.flatten(tree)
    values = [v.to_concrete_value() if isinstance(v, jax.core.Tracer) else v for v in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def compiled(function: Callable[..., Any], quick: bool = False) -> Any:
    """The jitted function, the same for every caller. Only an outermost one may carry options."""
    return _shared(function, None if in_transformation() or not _cpu_compiles() else quick)


def compiled_for_blocks(function: Callable[..., Any], quick: bool = False) -> Any:
    """The same for an outermost function that runs games side by side."""
    if quick or not (_cpu_compiles() and _keeps_stored_arrays()):
        return compiled(function, quick)
    return _for_blocks(function)


def jitted(function: Callable[..., Any], quick: bool) -> Any:
    """The same for a function that its owner calls outside any transformation, and may drop."""
    return jax.jit(function, compiler_options=_options(quick) if _cpu_compiles() else None)


def ahead_of_time(function: Any, *arguments: object) -> jax.stages.Compiled:
    """A jitted function's program for such arguments, which any thread may then call."""
    traced = function.trace(*arguments)
    return _program(_ByTrace(function, traced.jaxpr, traced))


@dataclasses.dataclass(frozen=True)
class _ByTrace:
    function: object
    jaxpr: object  # JAX gives the same object for the same types and settings
    traced: jax.stages.Traced = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _program(call: _ByTrace) -> jax.stages.Compiled:
    return call.traced.lower().compile()


@functools.lru_cache(maxsize=256)
def _shared(function: Callable[..., Any], quick: bool | None) -> Any:
    return jax.jit(function) if quick is None else jitted(function, quick)


@functools.lru_cache(maxsize=256)
def _for_blocks(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options=_options(quick=False) | _BLOCK_OPTIONS)


def _cpu_compiles() -> bool:
    """Unlike ``on_cpu``, this does not depend on the platform that a program is shaped for."""
    return devices()[0].platform == "cpu"


def _options(quick: bool) -> dict[str, Any]:
    usual = _CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": core_count()}
    chosen = usual | _QUICK_OPTIONS if quick else usual
    return {name: value for name, value in chosen.items() if name in _usable()}


@functools.cache
def _usable() -> frozenset[str]:
    """What XLA_FLAGS leaves open. Options come and go, so each is tried if any is refused."""
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = [pair for pair in (_CPU_OPTIONS | _QUICK_OPTIONS).items() if pair[0] not in flags]
    return frozenset(dict(wanted if _are_known(*wanted) else filter(_are_known, wanted)))


def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _keeps_stored_arrays() -> bool:
    """Passes come and go too, so the options are tried on a small loop that stores its array."""

    def loop(x: jax.Array) -> jax.Array:
        return lax.while_loop(lambda x: x[0] < 9, lambda x: lax.optimization_barrier(x + 1) * x, x)

    if any(name in os.environ.get("XLA_FLAGS", "") for name in _BLOCK_OPTIONS):
        return False
    try:
        jax.jit(loop).lower(np.ones(2, np.float32)).compile(_options(quick=True) | _BLOCK_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
