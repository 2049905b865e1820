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


def in_transformation() -> bool:
    """Whether the caller runs inside ``jit``, ``vmap``, ``grad`` or the like."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != jax.extend.core.get_opaque_trace_state())


def compiled(function: Callable[..., Any]) -> Any:
    """The jitted function. Only an outermost ``jit`` may carry compiler options."""
    return _jitted(function, not in_transformation() and jax.default_backend() == "cpu")


@functools.cache
def _jitted(function: Callable[..., Any], tuned: bool) -> Any:
    return jax.jit(function, compiler_options=_CPU_OPTIONS if tuned and _options_exist() else None)


@functools.cache
def _options_exist() -> bool:
    """Compiler options come and go between releases of jaxlib."""
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
