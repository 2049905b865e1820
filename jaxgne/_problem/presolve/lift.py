"""A scalar mean action and the continuous decision that copies it, as one variable."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._game.actions import Levels
from ..._game.formulation import BaseGame, Block, Formulation, Parts
from ..._game.mixed import MixedGame
from ..._sets.box import Box
from ..._sets.envelope import Envelope


def without_lift(game: BaseGame, dtype: Any) -> Formulation:
    """The game's formulation, in the means alone if each agent's x is only their copy in a box."""
    whole = game._formulate(dtype)
    if not (isinstance(game, MixedGame) and game.lift and isinstance(game._actions, Levels)):
        return whole
    means, copies, *others = whole.blocks
    if others or type(copies.set) is not Box or math.prod(copies.shape) != means.shape[0]:
        return whole
    assert isinstance(means.set, Envelope)

    def both(parts: Parts) -> Parts:
        return parts[0], parts[0].reshape(copies.shape)

    def added(slopes: Parts) -> Parts:
        return (slopes[0] + slopes[1].reshape(means.shape),)

    def column(bound: Array) -> Array:
        return jnp.broadcast_to(bound, copies.shape).reshape(means.shape).astype(dtype)

    costs, total = whole.costs_alone, whole.aggregate
    return dataclasses.replace(
        whole,
        blocks=[Block("x", means.set.within(*map(column, copies.set._bounds())), means.shape)],
        gradient=lambda parts: added(whole.gradient(both(parts))),
        terms=[term.after(both) for term in whole.terms[:-1]],
        join=lambda parts: whole.join(both(parts)),
        split=lambda x: (whole.split(x)[1].reshape(means.shape),),
        owners=whole.owners[:1],
        costs_alone=costs and (lambda y, x: costs(both(y), both(x))),
        nonsmooth_costs=lambda parts: whole.nonsmooth_costs(both(parts)),
        aggregate=total
        and dataclasses.replace(
            total,
            shares=lambda parts: total.shares(both(parts)),
            gradient=lambda parts, *sums: added(total.gradient(both(parts), *sums)),
        ),
    )
