"""The customised proximal point method for prices that are affine in the average."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._jax.closure import Closure
from .._jax.structure import absolute, is_affine
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import dominant_steps, lipschitz, probe
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Method
from .preconditioned_fb import PreconditionedFB
from .proximal_point import ProximalPoint


class AggregativeProximalPoint(ProximalPoint):
    """cPPP, for costs g_i(x_i) + (C·avg(x))ᵀx_i with a symmetric C.

        x_i⁺ = argmin J_i(·, x_−i) + λᵀA_i· + ‖· − x_i‖² / (2α_i)
        λ⁺ = [λ + β(A(2x⁺ − x) − b)]₊,    1/α_i > ‖A_i‖ + ‖C‖(N − 1)/N

    Each agent solves a convex problem of its own, with the method ``inner``, so an iteration is
    one round of communication. Belgioioso and Grammatico (2023), Algorithm 6. Outside ``jit``, a C
    that is not symmetric gets a warning.
    """

    inner: Method = dataclasses.field(default_factory=PreconditionedFB)

    _local = True
    _assumption = "a symmetric matrix C in the price"

    def _smooth_part(self, inclusion: Inclusion, point: Point) -> Callable[[Vector], Vector]:
        return lambda y: _own_gradient(inclusion, y, point.primal)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        _, others = jax.linearize(_through_others(inclusion), inclusion.interior)
        rivalry = absolute(others, scaling.scale)(scaling.scale) / scaling.scale
        curvature = rivalry.minimum(scaling.curvature * tuning.stiffness) / tuning.stiffness
        return (
            tuning.steps(scaling._replace(curvature=curvature + scaling.curvature * 0.01), 1) * 0.99
        )

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        rivalry = lipschitz(_through_others(inclusion), point.primal)
        primal = dominant_steps(inclusion, point, rivalry).primal
        return Point(primal, dominant_steps(inclusion, point, 0).dual)

    def _check(self, inclusion: Inclusion) -> None:
        if inclusion.own is None:
            raise ValueError("AggregativeProximalPoint needs the players' cost functions.")
        if not is_affine(Closure(_through_others(inclusion), inclusion.interior)):
            raise ValueError(
                "AggregativeProximalPoint needs a price that is affine in the others' decisions. "
                "For other games, use ProximalPoint."
            )

    def _meets_assumption(self, inclusion: Inclusion) -> Array:
        _, others = jax.linearize(_through_others(inclusion), inclusion.interior)
        vector = probe(inclusion.interior)
        gap = others(vector) - jax.linear_transpose(others, vector)(vector)[0]
        terms = absolute(others, vector)(abs(vector))
        return ~(abs(gap) - terms * inclusion.shapes.eps**0.5).any(lambda excess: excess > 0)


def _own_gradient(inclusion: Inclusion, y: Vector, x: Vector) -> Vector:
    assert inclusion.own is not None
    return inclusion.own.gradient(y, x)


def _through_others(inclusion: Inclusion) -> Callable[[Vector], Vector]:
    """Each player's gradient, as a function of the other players alone."""
    return lambda x: _own_gradient(inclusion, inclusion.interior, x)
