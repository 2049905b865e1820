"""Finite action sets, and how a mixed strategy over them is stored."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_real, check_fits, is_traced, require
from .._base.pytree import Pytree, static
from .._sets.simplex import Simplex
from .._sets.switches import SwitchHull
from .aggregative import as_table_shape
from .formulation import Block

MOST_LISTED = 2**24  # numbers in the list of all agents' actions


class Listed(Pytree):
    """Every action written out. A strategy is a row of probabilities, padded with zeros."""

    values: Any  # (agents, actions, *shape of an action)
    allowed: Any  # (agents, actions), or None for all
    counts: tuple[int, ...] = static()
    action_shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, actions: Any) -> "Listed":
        if not hasattr(actions, "__len__") or len(actions) == 0:
            raise ValueError("actions must be Switches, or hold a list of actions for each agent.")
        lists = [as_real(f"actions[{index}]", entry) for index, entry in enumerate(actions)]
        for index, entry in enumerate(lists):
            if np.ndim(entry) == 0 or len(entry) == 0:
                raise ValueError(f"actions[{index}] must list at least one action.")
            if entry.ndim != lists[0].ndim:
                raise ValueError(f"actions[{index}] and actions[0] differ in their number of axes.")
        counts = tuple(len(entry) for entry in lists)
        shape = tuple(map(max, zip(*(entry.shape for entry in lists), strict=True)))
        xp: Any = jnp if is_traced(lists) else np

        def padded(entry: Any) -> Any:
            # Spare rows repeat a real action, on which the user's functions are defined.
            entry = entry[np.minimum(np.arange(shape[0]), len(entry) - 1)]
            return xp.pad(entry, [(0, n - m) for n, m in zip(shape, entry.shape, strict=True)])

        allowed = None if len(set(counts)) == 1 else np.arange(shape[0]) < np.array(counts)[:, None]
        return cls(xp.stack([padded(entry) for entry in lists]), allowed, counts, shape[1:])

    @property
    def _n_agents(self) -> int:
        return len(self.counts)

    def _block(self, dtype: Any) -> Block:
        shape = (self._n_agents, max(self.counts))
        simplices = Simplex()._replace(total=jnp.ones(shape[:1], dtype), _allowed=self.allowed)
        return Block("strategies", simplices, shape)

    def _mean(self, strategy: Array) -> Array:
        return jnp.einsum("nm,nm...->n...", strategy, self.values)

    def _distribution(self, strategy: Array) -> tuple[Array, Array]:
        """Actions, and their probabilities. The arguments may have leading axes of games."""
        return self.values, strategy


class Switches(Pytree):
    """Actions that set M switches to 0 or 1, for ``shape = (N, M)``.

    Agent i may turn on ``at_most[i]`` of them; ``None`` makes the switches independent. The 2^M
    actions are not listed as long as the game is affine in them.
    """

    shape: tuple[int, int] = static()
    at_most: Any

    def __init__(self, shape: tuple[int, int], at_most: Any = None) -> None:
        shape = as_table_shape(shape)
        if at_most is not None:
            at_most = (jnp if is_traced(at_most) else np).asarray(at_most)
            check_fits("at_most", at_most, shape[:1])
            require(lambda k: (k >= 0) & (k % 1 == 0), "at_most must be a whole number", at_most)
            at_most = at_most.astype(np.int32)
        self._set(shape=shape, at_most=at_most)

    @property
    def _n_agents(self) -> int:
        return self.shape[0]

    def _block(self, dtype: Any) -> Block:
        return Block("strategies", SwitchHull(self.at_most)._filled(self.shape), self.shape)

    def _mean(self, strategy: Array) -> Array:
        return strategy

    def _distribution(self, strategy: Array) -> tuple[Array, Array]:
        """A distribution on M + 1 actions with the given mean, by systematic sampling.

        Lay the means end to end, and turn on the switches under the marks u, u + 1, and so on.
        The action changes only where a mark crosses an end, so M + 1 ranges of u cover all.
        """
        ends = jnp.cumsum(strategy, axis=-1)
        if self.at_most is not None:
            most = self.at_most[..., None]
            ends = jnp.minimum(ends, most.reshape(most.shape + (1,) * (ends.ndim - most.ndim)))
        edge = jnp.zeros_like(ends[..., :1])
        cuts = jnp.concatenate([edge, jnp.sort(ends % 1, axis=-1), edge + 1], axis=-1)
        offsets = (cuts[..., 1:] + cuts[..., :-1]) / 2
        marks = jnp.floor(jnp.concatenate([edge, ends], axis=-1)[..., None, :] - offsets[..., None])
        return jnp.clip(jnp.diff(marks, axis=-1), 0, 1), jnp.diff(cuts, axis=-1)

    def _listed(self, reason: str) -> Listed:
        n_agents, size = self.shape
        if n_agents * size * 2**size > MOST_LISTED:
            raise ValueError(
                f"{reason}, so all 2^{size} actions of {n_agents} agents would have to be listed: "
                f"{n_agents * size * 2**size:.3g} numbers, where the limit is {MOST_LISTED:.3g}."
            )
        settings = np.array(list(itertools.product((0, 1), repeat=size)), float)
        allowed = None
        if self.at_most is not None:
            allowed = settings.sum(-1) <= jnp.broadcast_to(self.at_most, (n_agents,))[:, None]
        values = np.broadcast_to(settings, (n_agents, *settings.shape))
        return Listed(values, allowed, (2**size,) * n_agents, (size,))


Actions = Listed | Switches
