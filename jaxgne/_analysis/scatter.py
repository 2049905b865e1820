"""Random starts that cover a game's local sets and active constraints, on several scales."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import finite_or, positive_or
from .._base.dtypes import on_host
from .._base.pytree import Pytree
from .._game.formulation import BaseGame
from .._jax.compiling import compiled
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import HUGE, Inclusion, each
from .._sets.duals import Dual
from .._solve.start import Start
from .._solve.translation import Translation

# How far a start may lie from the centre, in powers of ten of the typical size.
BLIND_REACH, INFORMED_REACH = (-0.5, 1.5), (-0.3, 0.7)
# A draw is stretched by such a power of ten and projected back, so that starts lie on faces of
# every dimension. Newton's method then tries the matching active sets, or a finite game's supports.
STRETCH = (-0.3, 0.8)


class _Draw(Pytree):
    """The random numbers of one start. They are NumPy's, since JAX's are slow to compile."""

    noise: Point  # in (−1, 1)
    reach: Array  # this and the rest in (0, 1)
    stretch: Array
    pressed: Array  # the share of the constraints that get a multiplier


def scatter(game: BaseGame, rng: np.random.Generator, sizes: np.ndarray, count: int) -> Start:
    """Draw ``count`` starts. ``sizes`` is how large each entry of x is in the known equilibria.

    While it is all 0, the starts fill what is bounded, and keep near any one-sided bound.
    """

    def noise(like: Any) -> np.ndarray:
        return rng.uniform(-1, 1, (count, *like.shape)).astype(sizes.dtype)

    shares = rng.random((3, count)).astype(sizes.dtype)
    draws = _Draw(jax.tree.map(noise, _zero.eval_shape(game, sizes.dtype)), *shares)
    return on_host(compiled(_starts)(game, sizes, draws))


@functools.partial(jax.jit, static_argnums=1)
def _zero(game: BaseGame, dtype: Any) -> Point:
    return Translation(game, dtype).inclusion.zero()


def _starts(game: BaseGame, sizes: Array, draws: _Draw) -> Start:
    problem = Translation(game, sizes.dtype)
    whole, inclusion = problem.formulation, problem.inclusion
    informed, known = jnp.any(sizes > 0), whole.split(positive_or(sizes, jnp.max(sizes, initial=0)))
    (lower, upper), middle = inclusion.bounds(), inclusion.interior
    blocks = list(zip(whole.blocks, lower.parts, upper.parts, middle.parts, known, strict=True))

    def start(draw: _Draw) -> Start:
        blind, near = _power(BLIND_REACH, draw.reach), _power(INFORMED_REACH, draw.reach)
        parts, moves = [], []
        for noise, (block, low, high, centre, size) in zip(
            draw.noise.primal.parts, blocks, strict=True
        ):
            if block.kind != "strategies":
                reach = jnp.where(high - low < HUGE, jnp.inf, blind * (1 + abs(centre)))
                reach = jnp.where(informed, near * size, reach)
                centre = jnp.where(informed, jnp.clip(0, low, high), centre)
                low, high = jnp.maximum(low, centre - reach), jnp.minimum(high, centre + reach)
            moves.append(noise * _power(STRETCH, draw.stretch) * (high - low) / 2)
            parts.append(block.set._admit((low + high) / 2 + moves[-1]))
        multipliers = _multipliers(inclusion, Vector(tuple(parts)), Vector(tuple(moves)), draw)
        shared, private = (inclusion.duals_of(k, multipliers) for k in ("multipliers", "private"))
        strategy = parts[0] if game._action_set() else None
        return Start(whole.join(tuple(parts)), strategy, shared.parts, private.parts)

    return jax.vmap(start)(draws)


def _power(exponents: tuple[float, float], share: Array) -> Array:
    return 10 ** (exponents[0] + share * (exponents[1] - exponents[0]))


def _multipliers(inclusion: Inclusion, x: Vector, move: Vector, draw: _Draw) -> Vector:
    """Press on some of the constraints, about as hard as the costs do along a move."""
    work = sum(jnp.sum(part) for part in abs(inclusion.gradient(x) * move).parts)

    def press(dual: Dual, rate: Array, noise: Array) -> Array:
        ahead, back = (dual._ray(sign * jnp.sign(noise))[0] for sign in (1, -1))
        sign = jnp.where(ahead == 0, back, ahead)
        return jnp.where(abs(noise) < draw.pressed, sign * finite_or(work / abs(rate)), 0)

    rates = jax.jvp(inclusion.constraints, (x,), (abs(move),))[1]
    return each(inclusion.duals, press, rates, draw.noise.dual)
