"""What a family of games is, and the draws that families share."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgne as gne

HUGE = (1e15, 1e20, 1e30, 1e38)  # what users write for infinity


def error_in_x(data, x, multipliers):
    """The largest distance of a variable from the answer, in the variable's own size."""
    return np.max(np.abs(x - data["answer"]) / data["size"], axis=-1)


class Case(NamedTuple):
    """One game, for ``gne.solve(case.game, init=case.init)``."""

    game: gne.Game
    init: Any
    answer: Any  # None where there is no equilibrium, or no single one
    data: dict


@dataclass(frozen=True)
class Family:
    """Games of one structure that differ in their numbers.

    Attributes:
        draw: ``draw(rng, count)`` gives a dict of arrays with a leading axis of games. The judge
            reads ``answer`` and ``size``, and ``init``, if present, is the start.
        game: Builds one game from one row of the data.
        error: ``error(data, x, multipliers)`` of a batch, in NumPy.
        truth: The status that the games deserve.
        share: Of the benchmark's games, relative to the other families.
        block: Games are drawn this many at a time, each block with its own seed, so game k is the
            same however many are asked for.
    """

    name: str
    draw: Callable
    game: Callable
    error: Callable = error_in_x
    monotone: bool = True
    truth: gne.Status = gne.Status.SOLVED
    share: float = 1.0
    block: int = 256

    def data(self, count):
        """The first ``count`` games, in float64."""
        blocks = [self._block(index) for index in range(-(-count // self.block))]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)

    def case(self, k, dtype=np.float64):
        """Game k on its own."""
        data = jax.tree.map(lambda v: v[k % self.block], self._block(k // self.block))
        given = cast(data, dtype)
        return Case(self.game(given), given.get("init"), data.get("answer"), data)

    def _block(self, index):
        return self.draw(np.random.default_rng([zlib.crc32(self.name.encode()), index]), self.block)


def cast(data, dtype):
    return jax.tree.map(lambda v: np.asarray(v, dtype), data)


def decades(rng, low, high, shape):
    """Numbers whose logarithms are uniform."""
    return 10 ** rng.uniform(low, high, shape)


def far_bounds(rng, ordinary, huge):
    """Bounds that do not bind: one huge number a game, or else infinite in half of the games."""
    count = len(ordinary)
    if huge:
        return np.broadcast_to(rng.choice(HUGE, (count, 1)), ordinary.shape)
    return np.where(rng.random((count, 1)) < 0.5, np.inf, ordinary)


def with_poor_start(draw, low=-6, high=6):
    """Start each variable between 10^low and 10^high times its size, within its bounds."""

    def started(rng, count):
        data = draw(rng, count)
        init = data["size"] * decades(rng, low, high, data["size"].shape)
        return data | {"init": np.clip(init, data["lower"], data["upper"])}

    return started
