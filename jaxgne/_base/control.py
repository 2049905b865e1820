"""Control flow that stays cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from .closure import Closure
from .pytree import select

T = TypeVar("T")


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any member of any enclosing ``vmap``."""
    return condition


@anywhere.def_vmap
def _anywhere_rule(_size: int, _batched: Any, conditions: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(conditions)), False


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Return ``update(value)`` if the condition holds, and else ``value``.

    Under ``vmap`` a plain ``cond`` always computes both branches. This one skips the update
    unless some member needs it.
    """
    return lax.cond(
        anywhere(condition), lambda v: select(condition, update(v), v), lambda v: v, value
    )


def when_alone(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Like ``when``, but under ``vmap`` only the members that need it pay, one after another."""

    def each(value: T) -> T:
        function = Closure(lambda c, v: lax.cond(c, update, lambda v: v, v), condition, value)
        return sequential_vmap(Closure.__call__)(function, condition, value)

    return lax.cond(anywhere(condition), each, lambda v: v, value)


def exact_products() -> Any:
    """A context in which matrix products keep all their digits: GPUs drop most by default."""
    return jax.default_matmul_precision("highest")
