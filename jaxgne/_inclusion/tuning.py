"""Step sizes that need no constants from the user.

The scaling gives the steps their shape. A few scalars, learnt from the iterates, give their size.
"""

import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._base.vectors import Point, Vector, finite_or, positive_or
from .inclusion import Inclusion
from .residual import Evaluation
from .scaling import Scaling


class Tuning(Pytree):
    stiffness: Array  # the Lipschitz constant of F, in the scaling's curvature
    coupling: Array  # the norm of A, in the scaling's coupling
    balance: Array  # larger values lengthen the dual steps and shorten the primal ones
    cocoercive: Array  # whether F has so far behaved like the gradient of a convex function

    @classmethod
    def guess(cls, scaling: Scaling) -> "Tuning":
        """Start from the scaling's bounds where they are tight, and from below elsewhere."""
        stiffness, coupling = jnp.clip(2 * scaling.tightness, 0.05, 1)
        return cls(stiffness, coupling, jnp.maximum(stiffness, coupling) / 2, jnp.asarray(True))

    def steps(self, scaling: Scaling, caution: Array | float) -> Point:
        """Steps (α, β) with 1/α = caution·ℓ + β‖A‖², for the Lipschitz constant ℓ of F."""
        pull = scaling.curvature * (caution * self.stiffness) + scaling.coupling * self.balance
        return Point(1 / pull, scaling.price / scaling.reach * (self.balance / self.coupling**2))

    def learn(
        self, inclusion: Inclusion, scaling: Scaling, before: Evaluation, after: Evaluation
    ) -> tuple["Tuning", Array]:
        """Raise the constants that the move between two points has disproved.

        Also returns whether the move was so far off that it should be taken back.
        """
        move = after.point.primal - before.point.primal
        change = after.gradient - before.gradient
        if not inclusion.affine_constraints:
            change = after.push.primal - inclusion.forward(Point(before.point.primal, after.point.dual)).primal
        changed = _square(change, 1 / scaling.curvature)
        stiffness = jnp.sqrt(changed / _square(move, scaling.curvature))
        shifted = _square(after.push.dual - before.push.dual, scaling.price / scaling.reach)
        coupling = jnp.sqrt(shifted / _square(move, scaling.coupling + 1e-6 * scaling.curvature))

        failed = ~jnp.isfinite(after.residual)
        noise = (1e3 * after.point.eps) ** 2 * _square(after.point.primal, scaling.curvature)
        visible = _square(move, scaling.curvature) > noise

        def raised(old: Array, seen: Array, on_failure: float) -> Array:
            new = jnp.where(visible & (seen > 1.001 * old), jnp.minimum(1.1 * seen, 10 * old), old)
            return jnp.where(failed, on_failure * old, new)

        new = self._replace(
            stiffness=raised(self.stiffness, stiffness, 10),
            coupling=raised(self.coupling, coupling, 2),
        )
        turning = visible & ((change * move).sum() * new.stiffness < 0.7 * changed)
        off = (new.stiffness > 1.5 * self.stiffness) | (new.coupling > 1.5 * self.coupling)
        return new._replace(cocoercive=self.cocoercive & ~turning), off

    def rebalance(self, scaling: Scaling, move: Point) -> "Tuning":
        """Shift the balance towards the ratio of how far the multipliers and decisions moved."""
        dual = _square(move.dual, scaling.reach / scaling.price)
        wanted = self.coupling * jnp.sqrt(dual / _square(move.primal, scaling.coupling))
        shift = jnp.clip(jnp.sqrt(finite_or(positive_or(wanted / self.balance, 1), 1)), 0.25, 4)
        return self._replace(balance=jnp.clip(self.balance * shift, 1e-4, 1e4))


def _square(vector: Vector, weights: Vector) -> Array:
    return (vector * vector * weights).sum()
