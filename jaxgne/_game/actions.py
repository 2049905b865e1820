"""Finite action sets, and how a mixed strategy over them is stored."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_flag, as_real, check_fits, is_traced, require
from .._base.labels import is_pandas, labels_of, with_labels
from .._base.pytree import Pytree, static
from .._sets.base import Shape
from .._sets.envelope import Envelope, cheapest_mix
from .._sets.simplex import Simplex
from .._sets.switches import SwitchHull
from .aggregative import as_table_shape
from .formulation import Block

MOST_LISTED = 2**24  # numbers in the list of all agents' actions


class Actions(Pytree):
    """The agents' action sets. By default a strategy is a row of probabilities, padded with 0."""

    @property
    def _counts(self) -> Shape:
        """The length of each agent's distribution."""
        raise NotImplementedError

    @property
    def _action_shape(self) -> Shape:
        raise NotImplementedError

    @property
    def _stores_means(self) -> bool:
        return False

    def _list(self) -> tuple[Array, Array | None]:
        """The actions, (agents or 1, actions, ...), and which of them each agent may take."""
        raise NotImplementedError

    def _listed(self, reason: str) -> "Actions":
        """The same sets, with a probability for every action."""
        return self

    def _block(self, dtype: Any) -> Block:
        shape = (len(self._counts), max(self._counts))
        simplices = Simplex()._replace(total=jnp.ones(shape[:1], dtype), _allowed=self._list()[1])
        return Block("strategies", simplices, shape)

    def _mean(self, strategy: Array) -> Array:
        values = jnp.asarray(self._list()[0], strategy.dtype)
        if len(values) == 1:
            return jnp.tensordot(strategy, values[0], 1)
        return jnp.einsum("nm,nm...->n...", strategy, values)

    def _distribution(self, strategy: Array) -> tuple[Array, Array]:
        """Each agent's actions, and their probabilities."""
        values = jnp.asarray(self._list()[0], strategy.dtype)
        return jnp.broadcast_to(values, (len(strategy), *values.shape[1:])), strategy


class Listed(Actions):
    """Actions that the user wrote out."""

    values: Any
    allowed: Any
    counts: Shape = static()
    action_shape: Shape = static()

    @classmethod
    def of(cls, actions: Any, allowed: Any = None) -> "Listed":
        if not hasattr(actions, "__len__") or len(actions) == 0:
            raise ValueError("actions must be Switches, or hold a list of actions for each agent.")
        if is_pandas(actions) and actions.ndim == 2:
            actions = as_real("actions", actions)
        if getattr(actions, "ndim", 0) > 1 and actions.shape[1] and actions.dtype != object:
            values, counts = as_real("actions", actions), actions.shape[1:2] * len(actions)
        else:
            values, counts = _padded(actions)
        shape = values.shape[:2]
        real = None if len(set(counts)) == 1 else np.arange(shape[1]) < np.array(counts)[:, None]
        if allowed is not None:
            xp: Any = jnp if is_traced(allowed) else np
            allowed = xp.asarray(as_real("allowed", allowed), bool)
            check_fits("allowed", allowed, shape)
            real = xp.broadcast_to(allowed if real is None else allowed & real, shape)
            require(lambda mask: mask.any(-1), "allowed leaves an agent no action", real)
        return cls(values, real, counts, values.shape[2:])

    @property
    def _counts(self) -> Shape:
        return self.counts

    @property
    def _action_shape(self) -> Shape:
        return self.action_shape

    def _list(self) -> tuple[Array, Array | None]:
        return self.values, self.allowed


def _padded(actions: Any) -> tuple[Any, Shape]:
    """Lists of several lengths as one array, and those lengths."""
    lists = [as_real(f"actions[{index}]", entry) for index, entry in enumerate(actions)]
    for index, entry in enumerate(lists):
        if np.ndim(entry) == 0 or len(entry) == 0:
            raise ValueError(f"actions[{index}] must list at least one action.")
        if entry.ndim != lists[0].ndim:
            raise ValueError(f"actions[{index}] and actions[0] differ in their number of axes.")
    shape = tuple(map(max, zip(*(entry.shape for entry in lists), strict=True)))
    xp: Any = jnp if is_traced(lists) else np

    def padded(entry: Any) -> Any:
        # Spare rows repeat a real action, on which the user's functions are defined.
        entry = entry[np.minimum(np.arange(shape[0]), len(entry) - 1)]
        return xp.pad(entry, [(0, n - m) for n, m in zip(shape, entry.shape, strict=True)])

    return xp.stack([padded(entry) for entry in lists]), tuple(map(len, lists))


class Switches(Actions):
    """Actions that set M switches to 0 or 1, for ``shape = (N, M)``.

    Agent i may turn on ``at_most[i]`` of them; ``None`` makes the switches independent. As long as
    the game is affine in the action, only its mean is stored. ``listed=True`` keeps a probability
    for each of the 2^M actions all the same.
    """

    shape: tuple[int, int] = static()
    at_most: Any
    listed: bool = static()

    def __init__(
        self, shape: tuple[int, int], at_most: Any = None, *, listed: bool = False
    ) -> None:
        shape = as_table_shape(shape)
        if at_most is not None:
            labels, at_most = labels_of(at_most), as_real("at_most", at_most)
            at_most = (jnp if is_traced(at_most) else np).asarray(at_most)
            check_fits("at_most", at_most, shape[:1])
            require(lambda k: (k >= 0) & (k % 1 == 0), "at_most must be a whole number", at_most)
            at_most = with_labels(at_most.clip(max=shape[1]).astype(np.int32), labels)
        self._set(shape=shape, at_most=at_most, listed=as_flag("listed", listed))
        if self.listed:
            self._listed("listed=True was given")

    @property
    def _counts(self) -> Shape:
        n_agents, size = self.shape
        return (2**size if self.listed else size + 1,) * n_agents

    @property
    def _action_shape(self) -> Shape:
        return self.shape[1:]

    @property
    def _stores_means(self) -> bool:
        return not self.listed

    def _listed(self, reason: str) -> "Switches":
        n_agents, size = self.shape
        if n_agents * size * 2**size > MOST_LISTED:
            power = np.log2(n_agents * size) + size
            raise ValueError(
                f"{reason}, so all 2^{size} actions of {n_agents} agents would have to be listed: "
                f"2^{power:.1f} numbers, where the limit is 2^{np.log2(MOST_LISTED):.0f}."
            )
        return self._replace(listed=True)

    def _list(self) -> tuple[Array, Array | None]:
        settings: Any = np.array(list(itertools.product((0, 1), repeat=self.shape[1])), np.int8)
        if self.at_most is None:
            return settings[None], None
        most = jnp.broadcast_to(self.at_most, self.shape[:1])
        return settings[None], settings.sum(-1) <= most[:, None]

    def _block(self, dtype: Any) -> Block:
        if self.listed:
            return super()._block(dtype)
        return Block("strategies", SwitchHull(self.at_most)._filled(self.shape), self.shape)

    def _mean(self, strategy: Array) -> Array:
        return super()._mean(strategy) if self.listed else strategy

    def _distribution(self, strategy: Array) -> tuple[Array, Array]:
        """A distribution on M + 1 actions with the given mean, from one uniform number u.

        Independent switches are on where their mean exceeds u. Under a limit, lay the means end to
        end, and turn on the switches under the marks u, u + 1, and so on (systematic sampling).
        Either way the action changes at only M values of u.
        """
        if self.listed:
            return super()._distribution(strategy)
        edge, changes = jnp.zeros_like(strategy[:, :1]), jnp.clip(strategy, 0, 1)
        if self.at_most is not None:
            ends = jnp.minimum(jnp.cumsum(changes, axis=-1), jnp.expand_dims(self.at_most, -1))
            changes = ends % 1
        cuts = jnp.concatenate([edge, jnp.sort(changes, axis=-1), edge + 1], axis=-1)
        u = (cuts[:, 1:, None] + cuts[:, :-1, None]) / 2
        if self.at_most is None:
            return (strategy[:, None] > u).astype(strategy.dtype), jnp.diff(cuts)
        marks = jnp.floor(jnp.concatenate([edge, ends], axis=-1)[:, None] - u)
        return jnp.clip(jnp.diff(marks), 0, 1), jnp.diff(cuts)


class Levels(Actions):
    """Listed scalar actions with their own costs, of which only the mean is stored."""

    values: Array  # (agents, actions); an action that is not allowed repeats one that is
    costs: Array
    allowed: Array
    action_shape: Shape = static()

    @classmethod
    def of(cls, listed: Listed, costs: Array) -> "Levels":
        allowed = jnp.ones(costs.shape, bool) if listed.allowed is None else listed.allowed
        source = jnp.where(allowed, jnp.arange(costs.shape[1]), allowed.argmax(1, keepdims=True))
        values, costs = (
            jnp.take_along_axis(table.reshape(costs.shape), source, axis=1)
            for table in (listed.values, costs)
        )
        return cls(values, costs, allowed, listed.action_shape)

    @property
    def _counts(self) -> Shape:
        return (self.values.shape[1],) * len(self.values)

    @property
    def _stores_means(self) -> bool:
        return True

    def _block(self, dtype: Any) -> Block:
        bends = self.costs - self._trend()[:, None] * self.values
        return Block("strategies", Envelope.of(self.values, bends), (len(self.values), 1))

    def _trend(self) -> Array:
        """The costs' overall slope. It goes into the pseudogradient, where the scaling sees it."""
        offsets = self.values - self.values.mean(axis=1, keepdims=True)
        spread = jnp.sum(offsets**2, axis=1)
        return jnp.sum(offsets * self.costs, axis=1) / jnp.where(spread > 0, spread, 1)

    def _mean(self, strategy: Array) -> Array:
        return strategy.reshape(len(strategy), *self.action_shape)

    def _probabilities(self, strategy: Array) -> Array:
        shares = cheapest_mix(self.values, self.costs, strategy)
        stray = jnp.sum(jnp.where(self.allowed, 0, shares), axis=1, keepdims=True)
        first = jnp.arange(shares.shape[1]) == self.allowed.argmax(1, keepdims=True)
        return jnp.where(self.allowed, shares + first * stray, 0)
