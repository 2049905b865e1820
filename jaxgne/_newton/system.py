"""The Newton system (K + D)·d = b, where K is the Jacobian of B and D is a diagonal."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.linear import Operator
from .._base.pytree import Pytree


class Jacobian(Pytree):
    """K at one point. Each form of the Newton system is a subclass."""

    # The regularisation that a factorisation needs, as a power of the rounding unit.
    stability: ClassVar[float] = 0.7

    def __matmul__(self, vector: Array) -> Array:
        raise NotImplementedError

    def magnitude(self, vector: Array) -> Array:
        """|K|·vector, or a bound on it."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def factorise(self, scale: Array, diagonal: Array) -> Operator:
        """The map T(TKT + diag(diagonal))⁻¹T, for T = diag(scale)."""
        raise NotImplementedError

    def factorise_transposed(self, scale: Array, diagonal: Array) -> Operator:
        return transpose(self.factorise(scale, diagonal), scale)

    def is_monotone(self, count: int, margin: Array) -> Array:
        """Whether it is cheap to prove that each player's own block is monotone within a margin."""
        return jnp.asarray(False)


class System:
    """A factorised system. Where D is infinite, d is given and its equation is dropped.

    The factors are those of K + D + ε·``stiffness``, which is regular if K is monotone. Each call
    of ``correction`` is a proximal step, so repeated calls remove the regularisation, and of many
    solutions approach the nearest. ε is what the form needs, and at ``least`` as given.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        diagonal: Array,
        stiffness: Array,
        transposed: bool = False,
        least: Any = 0,
    ) -> None:
        self.given = jnp.isinf(diagonal)
        self.diagonal = jnp.where(self.given, 0, diagonal)
        self.scale = lax.rsqrt(stiffness + diagonal)
        needed = float(jnp.finfo(diagonal.dtype).eps) ** jacobian.stability
        self.regularisation = jnp.maximum(needed, least).astype(diagonal.dtype)
        share = (self.diagonal + self.regularisation * stiffness) * self.scale**2
        factorise = jacobian.factorise_transposed if transposed else jacobian.factorise
        self.correction = factorise(self.scale, jnp.where(self.given, 1, share))
        self.product = (
            transpose(jacobian.__matmul__, diagonal) if transposed else jacobian.__matmul__
        )

    def defect(self, target: Array, solution: Array, image: Array) -> Array:
        """What a solution, whose ``product`` is ``image``, leaves of the target."""
        return jnp.where(self.given, 0, target - image - self.diagonal * solution)

    def size(self, defect: Array) -> Array:
        """The largest entry of a target or a defect, in the system's scale."""
        return jnp.max(jnp.where(jnp.isnan(defect), jnp.inf, jnp.abs(self.scale * defect)))

    def extent(self, solution: Array) -> Array:
        """The same for a solution."""
        return jnp.max(jnp.where(self.given, 0, jnp.abs(solution / self.scale)))

    def is_null(self, vector: Array) -> Array:
        """Whether K takes a vector to 0, as far as rounding lets the factors tell."""
        noise = jnp.maximum(3 * jnp.finfo(vector.dtype).eps, self.regularisation / 1000)
        return self.size(self.product(vector)) < noise * self.extent(vector)

    def refine(
        self, target: Array, solution: Array, goal: Any, most: int, patience: int = 1
    ) -> tuple[Array, Array]:
        """Correct a solution until its defect is ``goal`` times the target, or has failed to halve
        ``patience`` times. Also returns its ``product``.
        """
        size = self.size

        def correct(carry: tuple) -> tuple:
            solution, _, defect, stalls, count = carry
            solution += self.correction(defect)
            left = self.defect(target, solution, image := self.product(solution))
            stalls = jnp.where(
                size(left) > enough, stalls + ~(size(left) < size(defect) / 2), patience
            )
            return solution, image, left, stalls, count + 1

        image = self.product(solution)
        enough = goal * jnp.maximum(size(jnp.where(self.given, 0, target)), size(image))
        first = (solution, image, self.defect(target, solution, image), jnp.int32(0), 0)
        return lax.while_loop(lambda c: (c[3] < patience) & (c[4] < most), correct, first)[:2]


def transpose(linear: Operator, like: Array) -> Operator:
    return lambda vector: jax.linear_transpose(linear, like)(vector)[0]
