"""Proof that a game's constraints cannot all hold."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from .._base.vectors import Point, Vector
from .inclusion import Inclusion, each
from .scaling import Scaling


def has_empty_set(inclusion: Inclusion) -> Array:
    """Whether bounds cross. Only traced data gets this far in such a state."""
    blocks = (*inclusion.sets, *inclusion.duals)
    return functools.reduce(operator.or_, (block._is_empty() for block in blocks))


def proves_infeasible(
    inclusion: Inclusion, scaling: Scaling, x: Vector, direction: Vector
) -> Array:
    """Check a Farkas certificate: weights y under which no point meets the constraints.

    By convexity y·c(u) ≥ y·c(x) + (∇c(x)ᵀy)·(u − x). The certificate holds if the least value of
    the right side, over the local sets, exceeds the most that the bounds on c allow. Unbounded
    variables range up to 1/√eps times the size of the data, past which rounding hides the answer.
    """
    weights = each(inclusion.duals, lambda dual, y: dual._ray(y)[0], direction)
    allowed = each(inclusion.duals, lambda dual, y: dual._ray(y)[1], direction)
    point = Point(x, weights)
    slope, values = inclusion.prices(point)
    radius = scaling.scale * (scaling.size / point.eps**0.5) + abs(x)
    lower, upper = inclusion.bounds()
    lower, upper = lower.maximum(-radius), upper.minimum(radius)
    least = each(inclusion.sets, lambda block, *rest: block._least(*rest), slope, lower, upper)
    terms = (weights * values, -slope * x, least, -allowed)
    margin = sum(term.sum() for term in terms)
    rounding = 100 * point.eps * sum(abs(term).sum() for term in terms)
    return jnp.asarray(margin > rounding)
