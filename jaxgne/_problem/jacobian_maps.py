"""The inclusion's linear model at a point, as maps that form no matrix."""

from collections.abc import Callable

import jax

from .._base.arrays import finite_or
from .._jax.structure import absolute
from .._linalg.vectors import Point, Vector
from .inclusion import Inclusion, each

Map = Callable[[Vector], Vector]


class JacobianMaps:
    """Near a point, F(x) + ∇c(x)ᵀλ ≈ q + Jx + Aᵀλ, and c(x) ≈ offset + Ax."""

    def __init__(self, inclusion: Inclusion, point: Point) -> None:
        x, multipliers = (point := inclusion.nudged(point)).primal, point.dual

        def gradient(x: Vector) -> Vector:
            if inclusion.affine_constraints:
                return inclusion.gradient(x)
            return inclusion.forward(Point(x, multipliers)).primal

        slopes, self.J = jax.linearize(gradient, x)
        values, self.A = jax.linearize(inclusion.constraints, x)
        transpose = jax.linear_transpose(self.A, x)
        self.abs_J: Map = absolute(self.J, x)
        self.abs_A: Map = absolute(self.A, x)
        self.abs_At: Map = absolute(lambda y: transpose(y)[0], multipliers)
        self.q, self.offset = slopes, values
        if not inclusion.affine:  # an affine game is linearised at the origin
            self.q = (slopes - self.J(x)).map(finite_or)
            self.offset = (values - self.A(x)).map(finite_or)
        if not inclusion.affine_constraints:
            self.q -= transpose(multipliers)[0].map(finite_or)
        self.row_bounds = each(inclusion.duals, lambda dual, c: dual._distance(c), self.offset)
