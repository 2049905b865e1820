"""Switches that only bound their own quantities, taken out of a mixed game.

Suppose that one row x ≤ u·a bounds a switch from below, and that every cost and every other row
prefers it small. Then a = x/u at some equilibrium, and what remains is a game in x alone. Rows that
become bounds on x, or on its sum, join the local set.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._game.actions import Switches
from ..._game.formulation import Aggregate, BaseGame, Block, Formulation, Parts, Term
from ..._game.mixed import MixedGame
from ..._jax.control import frozen, stored
from ..._jax.recording import Recorded
from ..._jax.structure import absolute, reads
from ..._sets.base import LocalSet
from ..._sets.box import Box
from ..._sets.budget import Budget
from ..._sets.duals import Range
from .switch_rows import Pattern, find_pattern

ROUNDING = 100  # errors by which two ways to one number may differ


def eliminate_switches(game: BaseGame, dtype: Any) -> "Elimination | None":
    """None, if the game's functions do not have the form."""
    if not isinstance(game, MixedGame) or game.local is None or game.continuous is None:
        return None
    actions = game._actions
    if not isinstance(actions, Switches) or actions.listed or game.interaction is not None:
        return None
    if game.lift or (game.shared and game.contribution._reads(reads, 0)):  # type: ignore[attr-defined]
        return None
    inner = game.continuous._formulate(dtype)
    block, n_agents = inner.blocks[0], actions.shape[0]
    if math.prod(block.shape) != n_agents * inner.largest or type(block.set) not in (Box, Budget):
        return None
    assert isinstance(game.local, Recorded)
    pattern = find_pattern(game.local, actions.at_most is not None, len(block.shape) == 2)
    return pattern and Elimination(game, inner, pattern, dtype)


class Elimination:
    """The smaller game, and whether this game's numbers make it ``exact``."""

    def __init__(self, game: MixedGame, inner: Formulation, pattern: Pattern, dtype: Any) -> None:
        self.game, self.inner, self.pattern = game, inner, pattern
        self.rounding = ROUNDING * float(jnp.finfo(dtype).eps)
        off = jnp.zeros(game._actions.shape, dtype)  # type: ignore[attr-defined]
        zero = jnp.zeros((len(off), inner.largest), dtype)
        self.unpriced = jnp.zeros_like(game._expected_local(off, zero))

        offset, linear = jax.linearize(lambda a, x: stored(self._rows(a, x)), off, zero)
        by_switch, by_quantity = linear(off + 1, zero), linear(off, zero + 1)
        reach = -by_switch[:, pattern.defining]  # u, of which 0 keeps the switch off
        inverse = jnp.where(reach > 0, 1 / jnp.where(reach > 0, reach, 1), 0)
        self.gain, self.shift = (v[:, pattern.defining] * inverse for v in (by_quantity, offset))
        self.gain, self.shift = stored((self.gain, self.shift))
        self.fees = jax.grad(lambda own: game._action_costs(own, off, None).sum())(off)

        # With the switches replaced, rounding is all that is left of the defining rows.
        slope, level = by_quantity + linear(self.gain, zero), offset + linear(self.shift, zero)
        slope, level = self._snapped(slope, by_quantity), self._snapped(level, offset)
        lower, upper, feasible = self._box(slope, level)
        self.formulation = self._reduced(local := self._with_sums(lower, upper, slope, level))

        # Where x is as small as it can be with the switch off, its row must not ask for a < 0.
        defines = np.isin(np.arange(offset.shape[1]), pattern.defining)
        ends = self._box(jnp.where(defines, 0, by_quantity), jnp.where(defines, 0, offset))
        end = jnp.where(self.gain > 0, *(end[:, pattern.quantity] for end in stored(ends[:2])))
        least = jnp.where(self.gain == 0, 0, self.gain * end) + self.shift
        sizes = absolute(lambda a: linear(a, zero), off)(off + 1)
        checks = [
            feasible,
            ~local._is_empty(),  # as rounding may have made it
            ((slope != 0) | (level <= 0))[:, pattern.sums],
            least >= -self.rounding,
            self.fees >= 0,
            sizes <= jnp.where(defines, -by_switch, by_switch) * (1 + self.rounding),
            self._fits(linear, by_quantity, slope),
        ]
        self.exact = jnp.all(jnp.stack([check.all() for check in stored(checks)]))

    def strategy(self, parts: Parts) -> Array:
        """The switches' means."""
        means = self._switches(parts[0].reshape(len(self.gain), -1))
        return jnp.where(means < 0, 0, jnp.where(means > 1, 1, means))

    def stated(self, private: Parts) -> Parts:
        """The private multipliers, with a place for those of ``local`` among them."""
        place = sum(term.kind == "private" for term in self.inner.terms)
        return *private[:place], self.unpriced, *private[place:]

    def kept(self, private: Parts) -> Parts:
        """The inverse of ``stated``."""
        place = sum(term.kind == "private" for term in self.inner.terms)
        return *private[:place], *private[place + 1 :]

    def _snapped(self, value: Array, terms: Array) -> Array:
        """0 where the value is the rounding of its terms, with its derivative as it was."""
        is_rounding = abs(value) <= self.rounding * abs(terms)
        return value - frozen(jnp.where(is_rounding, value, 0))

    def _switches(self, x: Array) -> Array:
        return self.gain * _columns(x, self.pattern.quantity) + self.shift

    def _rows(self, switches: Array, x: Array) -> Array:
        rows = [self.game._expected_local(switches, x).reshape(len(x), -1), switches - 1]
        if (most := self.game._actions.at_most) is not None:  # type: ignore[attr-defined]
            rows.append((switches.sum(axis=1) - most)[:, None])
        return jnp.concatenate(rows, axis=1)

    def _fits(self, linear: Any, by_quantity: Array, slope: Array) -> Array:
        """Whether the rows have the pattern, as far as one random point tells."""
        pattern, agents, size = self.pattern, len(self.gain), self.inner.largest
        probe = np.random.default_rng(0).uniform(1, 2, size).astype(slope.dtype)
        seen = np.full(slope.shape[1] + 1, probe.mean(), slope.dtype)
        seen[pattern.bounds] = probe
        x = jnp.broadcast_to(probe, (agents, size))
        found = linear(self.gain * probe[pattern.quantity], x)
        allowed = 10 * self.rounding * (abs(by_quantity) + abs(slope))
        unchecked = np.isin(np.arange(slope.shape[1]), pattern.others)
        return unchecked | (abs(found - slope * seen[:-1]) <= allowed)

    def _box(self, slope: Array, level: Array) -> tuple[Array, Array, Array]:
        """The local bounds within the rows slope·x + level ≤ 0, and whether the flat ones hold."""
        block, feasible = self.inner.blocks[0], jnp.asarray(True)
        lower, upper = (
            jnp.broadcast_to(end, block.shape).reshape(len(slope), -1)
            for end in (block.set.lower, block.set.upper)  # type: ignore[attr-defined]
        )
        for rows in self.pattern.bounds:
            a, b = (jnp.where(rows >= 0, _columns(v, rows), 0) for v in (slope, level))
            lower, upper = _tightened(lower, upper, a, b)
            feasible &= (a != 0) | (b <= 0)
        return lower, upper, feasible

    def _with_sums(self, lower: Array, upper: Array, slope: Array, level: Array) -> LocalSet:
        block = self.inner.blocks[0]
        box = {"lower": lower.reshape(block.shape), "upper": upper.reshape(block.shape)}
        if not self.pattern.sums.size:
            return block.set._replace(**box)
        budget = block.set if isinstance(block.set, Budget) else Budget()
        least, most = budget.min_total, budget.max_total
        for row in self.pattern.sums:
            least, most = _tightened(least, most, slope[:, row] / lower.shape[1], level[:, row])
        return budget._replace(**box, min_total=least, max_total=most)

    def _reduced(self, local: LocalSet) -> Formulation:
        game, inner, pattern = self.game, self.inner, self.pattern
        shape, total = inner.blocks[0].shape, inner.aggregate

        def rows(parts: Parts) -> Array:
            return parts[0].reshape(len(self.gain), -1)

        def fees(parts: Parts) -> Array:
            return jnp.sum(self.fees * self._switches(rows(parts)), axis=1)

        def charged(slopes: Parts) -> Parts:
            if game.action_cost is None:
                return slopes
            return (
                slopes[0] + jax.grad(lambda x: fees((x,)).sum())(jnp.zeros(shape, slopes[0].dtype)),
            )

        def others(parts: Parts) -> Array:
            return self._rows(self._switches(rows(parts)), rows(parts))[:, pattern.others]

        def contributions(parts: Any) -> Array:
            return game._contributions(0 * self.gain, rows(parts))

        terms = [*inner.terms, *(c._term(game._rows, contributions, None) for c in game.shared)]
        if pattern.others.size:
            terms.append(Term("private", others, Range(-math.inf, 0.0)))
        costs = inner.costs_alone
        return dataclasses.replace(
            inner,
            blocks=[Block("x", local, shape)],
            gradient=lambda parts: charged(inner.gradient(parts)),
            terms=terms,
            costs_alone=costs and (lambda y, x: costs(y, x) + fees(y)),
            aggregate=total
            and Aggregate(
                total.shares,
                lambda parts, *sums: charged(total.gradient(parts, *sums)),
                total.capped and not game.shared,
            ),
        )


def _columns(table: Array, indices: np.ndarray) -> Array:
    """``table[:, indices]``, as a slice where that serves, which the compiler handles better."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    if indices[0] >= 0 and step > 0 and np.all(np.diff(indices) == step):
        return jax.lax.slice_in_dim(table, int(indices[0]), int(indices[-1]) + 1, step, axis=1)
    return table[:, indices]


def _tightened(lower: Array, upper: Array, slope: Array, level: Array) -> tuple[Array, Array]:
    """The part of a range in which slope·x + level ≤ 0, unless the slope is 0."""
    end = -level / jnp.where(slope == 0, 1, slope)
    return (
        jnp.where((slope < 0) & (end > lower), end, lower),
        jnp.where((slope > 0) & (end < upper), end, upper),
    )
