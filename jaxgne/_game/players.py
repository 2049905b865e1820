"""What belongs to a player alone: a local set, a nonsmooth cost and a weight."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, check_fits, require
from .._base.labels import Axis, matched
from .._jax.recording import Reader
from .._sets.base import LocalSet, Shape
from .._sets.box import Box
from .formulation import Term
from .nonsmooth import Nonsmooth
from .regions import Bind, Region

Local = LocalSet | Region | None


def as_local(name: str, local: Any, shape: Shape, reader: Reader) -> Local:
    """Check a local set, and record any function in it."""
    if isinstance(local, Region):
        local = local._checked(name, shape, reader)
        local.within._check(name, shape)
    elif isinstance(local, LocalSet):
        local._check(name, shape)
    elif local is not None:
        raise TypeError(
            f"{name} must be a Box, Simplex, Ball, Budget, Polyhedron, ConvexSet or None, "
            f"not {type(local).__name__}."
        )
    return local


def as_nonsmooth(name: str, cost: Any, shape: Shape, reader: Reader) -> Nonsmooth | None:
    if not isinstance(cost, Nonsmooth | None):
        raise TypeError(f"{name} must be an L1, MaxOf, Prox or None, not {type(cost).__name__}.")
    return cost and cost._checked(name, shape, reader)


def as_weights(weights: Any, n_players: int, players: Axis | None = None) -> Any:
    if weights is None:
        return None
    weights = matched("weights", as_real("weights", weights), players)
    check_fits("weights", weights, (n_players,))
    require(lambda w: w > 0, "weights must be positive", weights)
    return weights


def full_weights(weights: Any, n_players: int, dtype: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, dtype), (n_players,))


def local_parts(
    local: Local, cost: Nonsmooth | None, zero: Array, weight: Array, bind: Bind
) -> tuple[LocalSet, list[Term]]:
    """Split a player's set and nonsmooth cost into a resolvent and terms with multipliers."""
    terms: list[Term] = []
    if isinstance(local, Region):
        terms, local = local._terms(bind), local.within
    if cost is not None:
        local, more = cost._attach(local, zero, weight, bind)
        terms += more
    # A full box would be two more arrays for every step to read.
    local = local or Box()
    return local if isinstance(local, Box) else local._filled(zero.shape), terms
