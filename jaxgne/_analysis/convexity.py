"""A proof that each player's cost is convex in its own variables, while the others stand still.

Interval arithmetic bounds the player's Hessian over the box around its local set. The cost is
convex if the Hessian stays semidefinite when its diagonal is lowered by all that the other entries
of the row can vary. That is Gerschgorin's test, as in αBB (Adjiman et al., 1998).
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import FALSE, TRUE, positive_or
from .._game.formulation import Formulation
from .._jax.closure import Closure
from .._jax.intervals import Interval, enclose
from .._linalg.dense import is_definite
from .._linalg.vectors import Vector
from .._problem.inclusion import Inclusion
from .._termination.convexity import MARGIN

MOST_ENTRIES = 2 * 10**7  # of all players' Hessians together


def are_costs_convex(whole: Formulation, responses: Inclusion) -> Array:
    """For smooth costs. ``responses`` is the inclusion of the game's ``BestResponses``.

    Costs are linear in mixed strategies, so only the continuous decisions count.
    """
    if whole.largest == 0:
        return TRUE
    if whole.n_players * whole.largest**2 > MOST_ENTRIES:
        return FALSE
    places = [k for k, block in enumerate(whole.blocks) if block.kind == "x"]
    owners, lower, upper = (
        _joined(parts, places) for parts in (whole.owners, *(v.parts for v in responses.bounds()))
    )
    ranks = _ranks(owners)
    rows = _hessian_rows(
        responses, places, ranks == jnp.arange(whole.largest)[:, None], lower, upper
    )

    def by_player(rows: Array) -> Array:
        blocks = jnp.zeros((whole.n_players, whole.largest, whole.largest), rows.dtype)
        return blocks.at[owners, ranks].set(jnp.where(lower < upper, rows, 0).T)

    return jax.vmap(_is_semidefinite)(Interval(*map(by_player, rows))).all()


def _joined(parts: tuple[Array, ...], places: list[int]) -> Array:
    return jnp.concatenate([parts[place].ravel() for place in places])


def _ranks(owners: Array) -> Array:
    """The place of each decision among those of its player."""
    positions = jnp.argsort(jnp.argsort(owners, stable=True))
    return positions - jnp.searchsorted(jnp.sort(owners), owners, method="sort")


def _hessian_rows(
    responses: Inclusion, places: list[int], seeds: Array, lower: Array, upper: Array
) -> Interval:
    """Bounds on each player's row k, side by side, for each k. Fixed decisions are left out."""
    inside = responses.interior.parts

    def gradient(x: Array) -> Array:
        parts, first = list(inside), 0
        for place in places:
            parts[place] = x[first : first + inside[place].size].reshape(inside[place].shape)
            first += inside[place].size
        return _joined(responses.gradient(Vector(tuple(parts))).parts, places)

    def rows(x: Array) -> Array:
        moves = (seeds & (lower < upper)).astype(x.dtype)
        return jax.vmap(lambda move: jax.jvp(gradient, (x,), (move,))[1])(moves)

    if responses.affine_gradient:
        return Interval(*[rows(_joined(inside, places))] * 2)
    return enclose(Closure(rows, lower), Interval(lower, upper))


def _is_semidefinite(hessian: Interval) -> Array:
    middle, radius = (hessian.upper + hessian.lower) / 2, (hessian.upper - hessian.lower) / 2
    unit = jnp.eye(len(middle), dtype=middle.dtype)
    diagonal = jnp.diagonal(hessian.lower) - (radius * (1 - unit)).sum(axis=1)
    least = jnp.where(unit > 0, diagonal, middle)
    scale = positive_or(abs(diagonal), positive_or(abs(least).max(axis=1), 1)) ** -0.5
    return is_definite(scale[:, None] * least * scale + jnp.finfo(unit.dtype).eps ** MARGIN * unit)
