"""Step sizes that need no constants from the user.

The scaling gives the steps their shape. A few scalars, learnt from the iterates, give their size.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.arrays import finite_or, positive_or
from ..._base.pytree import Pytree
from ..._linalg.vectors import Point, Vector
from ..inclusion import Inclusion
from .scaling import Scaling

VISIBLE = 1e3  # rounding errors that a move must exceed to tell anything about the operator


class Tuning(Pytree):
    stiffness: Array  # the Lipschitz constant of F, in the scaling's curvature
    coupling: Array  # the norm of A, in the scaling's coupling
    balance: Array  # larger values lengthen the dual steps and shorten the primal ones
    cocoercive: Array  # whether F has so far behaved like the gradient of a convex function
    primal_path: Array  # how far x has moved since the balance was set
    dual_path: Array
    stride: Array  # the squared length of the last move, in the metric of the steps
    ratio: Array  # the largest share of the stiffness that a move of this round has shown

    @classmethod
    def guess(cls, scaling: Scaling) -> "Tuning":
        """Start from the scaling's bounds where they are tight, and from below elsewhere."""
        stiffness, coupling = (jnp.clip(2 * share, 0.05, 1) for share in scaling.tightness)
        balance, zero = jnp.maximum(stiffness, coupling) / 2, jnp.zeros_like(stiffness)
        stride = scaling.scale.size * (10 * scaling.size) ** 2
        return cls(stiffness, coupling, balance, jnp.asarray(True), zero, zero, stride, zero)

    @classmethod
    def safe(cls, scaling: Scaling) -> "Tuning":
        """The scaling's bounds as they are, for steps that will not be corrected."""
        one = jnp.ones_like(scaling.size)
        guess = cls.guess(scaling)._replace(cocoercive=jnp.asarray(False))
        return guess._replace(stiffness=one, coupling=one, balance=one / 2)

    @classmethod
    def at(cls, scaling: Scaling, point: Point) -> "Tuning":
        """The guess, rebalanced where nearly linear costs let multipliers dwarf decisions."""
        guess = cls.guess(scaling)
        ratio = (point.dual / scaling.price).peak() / (point.primal / scaling.scale).peak()
        return guess._replace(
            balance=jnp.clip(finite_or(ratio / 100), guess.balance, 1 / point.eps)
        )

    def steps(self, scaling: Scaling, caution: Array | float) -> Point:
        """Steps (α, β) with 1/α = caution·ℓ + β‖A‖², for the Lipschitz constant ℓ of F."""
        bound = scaling.curvature * (caution * self.stiffness) + scaling.coupling * self.balance
        return Point(1 / bound, scaling.price / scaling.reach * (self.balance / self.coupling**2))

    def learn(
        self,
        inclusion: Inclusion,
        scaling: Scaling,
        before: Point,
        after: Point,
        failed: Array,
        insist: bool,
    ) -> tuple["Tuning", Array]:
        """Raise the constants that the move between two points has disproved.

        Also returns whether the move was so far off that it should be taken back. With ``insist``,
        the stiffness stays a constant of cocoercivity, whatever rotation the move shows.
        """

        def operator(x: Vector) -> Point:
            if inclusion.affine_constraints:
                return Point(inclusion.gradient(x), inclusion.constraints(x))
            return inclusion.forward(Point(x, after.dual))

        move, change = after - before, operator(after.primal) - operator(before.primal)
        dual_steps = scaling.price / scaling.reach
        curved = _square(move.primal, scaling.curvature)
        coupled = _square(move.primal, scaling.coupling)
        changed = _square(change.primal, 1 / scaling.curvature)
        shifted, priced = _square(change.dual, dual_steps), _square(move.dual, 1 / dual_steps)
        along = (change.primal * move.primal).sum()
        position = _square(after.primal, scaling.curvature)
        multipliers = _square(after.dual, 1 / dual_steps) * self.coupling**2 / self.balance
        failed |= ~jnp.isfinite(changed)
        visible = curved > (VISIBLE * after.eps) ** 2 * position

        # On a monotone game, sound steps never speed up.
        stride = curved * self.stiffness + coupled * self.balance
        stride += priced * self.coupling**2 / self.balance
        surged = stride > 25 * self.stride + (VISIBLE * after.eps) ** 2 * (position + multipliers)

        # While F passes for a gradient, the steps must also respect its cocoercivity.
        turning = visible & (not insist) & (along * jnp.maximum(self.stiffness, 1) < 0.7 * changed)
        smooth = self.cocoercive & ~turning
        seen = jnp.stack(
            [
                jnp.where(smooth, changed / along, jnp.sqrt(changed / curved)),
                jnp.sqrt(shifted / (coupled + 1e-6 * curved)),
            ]
        )
        old = jnp.stack([self.stiffness, self.coupling])
        ratio = jnp.where(visible, finite_or(seen / old), 0)
        unexplained = surged & jnp.all(ratio < 1.001)
        factor = jnp.where(ratio > 1.001, jnp.minimum(1.1 * ratio, 10), 1) * (1 + 0.6 * unexplained)
        factor = jnp.where(failed, jnp.asarray([10, 2], old.dtype), factor)
        off = surged | jnp.any(factor > 1.5)
        return self._replace(
            stiffness=self.stiffness * factor[0],
            coupling=self.coupling * factor[1],
            cocoercive=smooth & (insist | ~unexplained),
            primal_path=self.primal_path + jnp.where(off, 0, jnp.sqrt(coupled)),
            dual_path=self.dual_path + jnp.where(off, 0, jnp.sqrt(priced)),
            stride=jnp.where(off, self.stride, stride),
            ratio=jnp.maximum(self.ratio, ratio[0]),
        ), off

    def rebalanced(self) -> "Tuning":
        """Begin a round.

        The balance shifts towards the ratio of how far the multipliers and the decisions moved.
        The stiffness falls if no move came near it, as when most variables rest on a bound.
        """
        wanted = positive_or(self.coupling * self.dual_path / self.primal_path, self.balance)
        balance = self.balance * jnp.clip(jnp.sqrt(wanted / self.balance), 0.25, 4)
        idle = self.cocoercive & (self.ratio > 0) & (self.ratio < 0.2)
        zero = jnp.zeros_like(balance)
        return self._replace(
            stiffness=jnp.where(idle, jnp.maximum(self.stiffness / 4, 1e-3), self.stiffness),
            balance=jnp.clip(balance, 1e-4, 1e4),
            primal_path=zero,
            dual_path=zero,
            stride=4 * self.stride,
            ratio=zero,
        )

    def after_jump(self, scaling: Scaling) -> "Tuning":
        """Forget the last move's length, which says nothing about the speed at another point."""
        return self._replace(stride=jnp.maximum(self.stride, Tuning.guess(scaling).stride))

    def carried_to(self, scaling: Scaling) -> "Tuning":
        """Adapt to new units, which already account for part of what was learnt."""
        guess = Tuning.guess(scaling)

        def eased(old: Array, new: Array) -> Array:
            return jnp.maximum(new, jnp.sqrt(new * old))

        return self._replace(
            stiffness=eased(self.stiffness, guess.stiffness),
            coupling=eased(self.coupling, guess.coupling),
            stride=guess.stride,
        )


def _square(vector: Vector, weights: Vector) -> Array:
    return (vector * vector * weights).sum()
