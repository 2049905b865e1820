"""``jax.jit``, with the CPU compiler set up for programs of many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend

# Together these nearly halve the time to compile a solve, and leave its speed as it is.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# These halve it again. Kernels on a few numbers run as fast without the optimiser.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def in_transformation() -> bool:
    """Whether the caller runs inside ``jit``, ``vmap``, ``grad`` or the like."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != jax.extend.core.get_opaque_trace_state())


def compiled(function: Callable[..., Any], quick: bool = False) -> Any:
    """The jitted function. Only an outermost ``jit`` may carry compiler options."""
    if in_transformation() or jax.default_backend() != "cpu":
        return _jitted(function, ())
    return _jitted(function, _options(quick))


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], options: tuple[tuple[str, Any], ...]) -> Any:
    return jax.jit(function, compiler_options=dict(options) or None)


@functools.cache
def _options(quick: bool) -> tuple[tuple[str, Any], ...]:
    """Options come and go between releases of jaxlib, so each is tried if any is refused."""
    wanted = tuple((_CPU_OPTIONS | _QUICK_OPTIONS if quick else _CPU_OPTIONS).items())
    return wanted if _are_known(*wanted) else tuple(filter(_are_known, wanted))


def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
