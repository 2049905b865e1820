"""The linear system of a solution's tangent, reduced to the totals as Newton's step is.

In the notation of ``clearing.py``, with C the slopes of the contributions, μ_i the multiplier of
agent i's sum and b a target, the system for the changes is

    D_ij·x_ij + B_ij·s_j + C_ij·λ_j + μ_i = b_ij    for a free decision,
    −Σ_j x_ij = b_i                                 for a sum that is held,
    −s_j = b_j                                      for a market that is full,

where s_j = Σ_i C_ij·x_ij. Every other unknown equals its target. Each market has one unknown left,
its level t_j, which is s_j if it is slack and else stands for λ_j. The first two rows give x for
any t. The excess ΣCx − s then falls by M·t, where M is the *reduced matrix*.

It serves only a *regular* solution: no bound is about to be met or left, and the reduced system is
well-conditioned. Any other needs the care that ``_solve/sensitivity.py`` takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.arrays import finite_or
from ..._base.pytree import Pytree, static
from ..._jax.control import stored
from ..._kkt.active_set import ActiveSet
from ..._linalg.dense import invert
from ..._problem.complementarity import Complementarity
from .clearing import Clearing, is_coupled

MOST_CONDITION = -0.5  # a power of the rounding unit


class _Parts(NamedTuple):
    """ω, or a vector of its shape. A part that the game lacks is 0."""

    x: Array
    shifts: Array  # the multiplier of each agent's sum, as a column
    prices: Array


class TotalsSensitivity(Pytree):
    """Solves with the Jacobian of the active set's equations, in one pass over the agents."""

    clearing: Clearing
    active: ActiveSet
    fixed: _Parts  # the decisions on a bound, and the multipliers of the constraints that are slack
    inverse: Array  # of the reduced matrix, or only its diagonal if each market stands alone
    is_regular: Array
    has_prices: bool = static()

    @classmethod
    def of(
        cls, clearing: Clearing, problem: Complementarity, omega: Array, margin: Array
    ) -> "TotalsSensitivity":
        """``margin`` is the share of its terms within which a quantity may be on either side."""
        blank = cls(clearing, None, None, None, None, problem.n_shared > 0)  # type: ignore[arg-type]
        active, is_clear = blank._sides(problem, omega, margin)
        system = blank._replace(active=active, fixed=blank._split(stored(active.fixed(problem))))
        inverse, condition = system._reduced_inverse()
        is_regular = clearing.suits & is_clear & (condition <= problem.eps**MOST_CONDITION)
        return system._replace(inverse=inverse, is_regular=is_regular)

    def solve(self, target: Array) -> Array:
        parts = self._split(target)
        excess = self._answer(parts, jnp.zeros_like(parts.prices))[1]
        level = self.inverse * excess if self.inverse.ndim == 1 else self.inverse @ excess
        return self._join(self._answer(parts, level)[0])

    def solve_transposed(self, target: Array) -> Array:
        return jax.linear_transpose(self.solve, target)(target)[0]

    def _answer(self, target: _Parts, level: Array) -> tuple[_Parts, Array]:
        """The changes that go with a change of the levels, and the excess that they leave."""
        clearing, is_slack = self.clearing, self._is_slack
        total = jnp.where(is_slack, level, -target.prices)
        prices = jnp.where(is_slack, target.prices, clearing.rate * level)
        x = clearing.steps * target.x - clearing.by_total * total - clearing.by_price * prices
        x, shifts = jnp.where(self.fixed.x, target.x, x), target.shifts
        if self._has_sums:
            needed = (x.sum(axis=1, keepdims=True) + shifts) * self._spread
            shifts = jnp.where(self.fixed.shifts, shifts, needed)
            x = x - self._free_steps * shifts
        return _Parts(x, shifts, prices), jnp.sum(clearing.share * x, axis=0) - total

    def _sides(
        self, problem: Complementarity, omega: Array, margin: Array
    ) -> tuple[ActiveSet, Array]:
        """The bounds that hold, and whether each quantity is clearly within or beyond them."""
        clearing, (x, shifts, prices) = self.clearing, self._split(omega)
        totals = jnp.sum(abs(clearing.share * x), axis=0)
        terms = abs(x) + abs(clearing.ideal) + clearing.steps * abs(shifts)
        terms += abs(clearing.by_total) * totals + abs(clearing.by_price * prices)
        sizes = _Parts(terms, terms.sum(axis=1, keepdims=True), totals + clearing.reach)
        steps = _Parts(clearing.steps, clearing.steps.sum(axis=1, keepdims=True), 1 / clearing.rate)

        quantity, multiplier = problem.pair(omega, problem.operator(omega))
        ahead = stored(quantity + self._join(steps) * multiplier)
        distance = jnp.minimum(abs(ahead - problem.lower), abs(ahead - problem.upper))
        is_clear = (distance > margin * self._join(sizes)) | (problem.lower >= problem.upper)
        return stored(ActiveSet.reached_by(problem, ahead)), stored(is_clear).all()

    def _reduced_inverse(self) -> tuple[Array, Array]:
        """M⁻¹, and an estimate of the factor by which a solve magnifies rounding.

        One part of it is how far M⁻¹ exceeds its value with all decisions free, 1 / ``steepest``.
        Another is ``steepest`` itself: x is a difference of terms that are so many times larger.
        """
        clearing = self.clearing
        rates = jnp.where(self._is_slack, clearing.by_total, clearing.by_price * clearing.rate)
        yields = stored(jnp.where(self.fixed.x, 0, rates))
        slope = jnp.sum(clearing.share * yields, axis=0) + self._is_slack
        if not self._has_sums:
            return 1 / slope, _largest(clearing.steepest**2 / jnp.minimum(slope, clearing.steepest))
        regained = clearing.share * self._free_steps * self._spread  # of what a held sum gives up
        inverse, units = invert(jnp.diag(slope) - regained.T @ yields), jnp.sqrt(clearing.rate)
        gain = _largest(abs(inverse) * units[:, None] * clearing.steepest / units)
        # A sum that is held needs a free decision, and its multiplier cancels the larger steps.
        free_steps = self._free_steps.sum(axis=1, keepdims=True)
        range_of_steps = clearing.steps.max(axis=1) / clearing.steps.min(axis=1)
        is_stuck = (~self.fixed.shifts & (free_steps == 0)).any()
        condition = gain * clearing.steepest.max() * _largest(range_of_steps)
        return inverse, jnp.where(is_stuck, jnp.inf, condition)

    @property
    def _has_sums(self) -> bool:
        return is_coupled(self.clearing.local)

    @property
    def _is_slack(self) -> Array:
        return self.fixed.prices | (not self.has_prices)

    @property
    def _free_steps(self) -> Array:
        return jnp.where(self.fixed.x, 0, self.clearing.steps)

    @property
    def _spread(self) -> Array:
        """The shift that lowers a held sum by 1. It is 0 for the other sums."""
        spread = finite_or(1 / self._free_steps.sum(axis=1, keepdims=True))
        return jnp.where(self.fixed.shifts, 0, spread)

    def _split(self, vector: Array) -> _Parts:
        agents, markets = self.clearing.steps.shape
        ends = [agents * markets, agents * (markets + self._has_sums)]
        x, shifts, prices = jnp.split(vector, ends)
        return _Parts(
            x.reshape(agents, markets),
            shifts[:, None] if self._has_sums else jnp.zeros((agents, 1), vector.dtype),
            prices if self.has_prices else jnp.zeros(markets, vector.dtype),
        )

    def _join(self, parts: _Parts) -> Array:
        kept = zip(parts, (True, self._has_sums, self.has_prices), strict=True)
        return stored(jnp.concatenate([stored(part).ravel() for part, is_kept in kept if is_kept]))


def _largest(values: Array) -> Array:
    """The maximum, which is infinite if any value is NaN."""
    return finite_or(values, jnp.inf).max()
