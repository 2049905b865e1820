"""Control flow that stays cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from .closure import Closure
from .pytree import select

T = TypeVar("T")

FEW_NUMBERS = 64  # below which computing them again costs less than a kernel of their own


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any member of any enclosing ``vmap``."""
    return condition


@anywhere.def_vmap
def _anywhere_rule(_size: int, _batched: Any, conditions: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(conditions)), False


@custom_vmap
def for_each(value: T, source: Any) -> T:
    """The value, with a copy for each member of any ``vmap`` over the source.

    A loop whose state starts so is traced for a batch once, and not until that has spread.
    """
    return value


@for_each.def_vmap
def _for_each_rule(size: int, batched: Any, value: Any, source: Any) -> tuple[Any, Any]:
    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(spread, value, batched[0]), jax.tree.map(lambda _: True, value)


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


def once(value: T) -> T:
    """The value, stored. XLA would otherwise compute it anew in each kernel that reads it."""
    if sum(map(jnp.size, jax.tree.leaves(value))) < FEW_NUMBERS:
        return value
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(value)
    # Before that release a barrier is dropped too early, but a call that stays one is not.
    return set_xla_metadata(_barrier(value), inlineable="false")


_barrier = jax.jit(lax.optimization_barrier)


def exact_products() -> Any:
    """A context in which matrix products keep all their digits: GPUs drop most by default."""
    return jax.default_matmul_precision("highest")
