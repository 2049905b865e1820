"""Control flow that stays cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from .closure import Closure

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Return ``update(value)`` if the condition holds, and else ``value``.

    Under ``vmap`` a ``cond`` computes both branches, but a loop that runs zero times is free.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.asarray(False), update(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]


def when_alone(condition: Array, update: Callable[[T], T], value: T) -> T:
    """Like ``when``, but under ``vmap`` only the members that need it pay, one after another."""

    def each(value: T) -> T:
        function = Closure(lambda c, v: when(c, update, v), condition, value)
        return sequential_vmap(Closure.__call__)(function, condition, value)

    return when(condition, each, value)


@custom_vmap
def batch_min(value: Array) -> Array:
    """The least value over all enclosing ``vmap``s, which is then the same for every member."""
    return value


@batch_min.def_vmap
def _batch_min_rule(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_min(jnp.min(values, axis=0)), False


def scan_some(step: Callable[[T], T], value: T, count: Array, most: int) -> T:
    """Apply ``step`` ``count`` times, at most ``most``, in one ``scan``."""

    def advance(value: T, index: Array) -> tuple[T, None]:
        return lax.cond(index < count, step, lambda same: same, value), None

    return lax.scan(advance, value, jnp.arange(most, dtype=count.dtype))[0]


def exact_products() -> Any:
    """A context in which matrix products keep all their digits: GPUs drop most by default."""
    return jax.default_matmul_precision("highest")
