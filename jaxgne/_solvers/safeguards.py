"""How far the linear model of a nonlinear game may be trusted."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import Pytree
from .._base.vectors import finite_or, positive_or
from .._newton.barrier import Iterate
from .._newton.complementarity import Complementarity
from .._newton.model import Model
from .._newton.units import Units

GROWTH = 10  # of a decision in one step
COLLAPSE = 0.02
STEEPEST = 1e6
MOST_PROBES = 16


def trusted(problem: Complementarity, model: Model, units: Units) -> Units:
    """Shorten each decision's length until the model at the start holds that far.

    Where a cost is flat, its slope suggests lengths far beyond anything in the game.
    """
    if problem.affine:
        return units
    x, width = model.omega, problem.width
    down, up = x - problem.lower, problem.upper - x
    inward = jnp.where(jnp.isinf(down) & jnp.isinf(up), model.forces < 0, up > down)
    sign = jnp.where(problem.is_decision & (up + down > 0), jnp.where(inward, 1, -1), 0)
    far = jnp.maximum(abs(x), 1) * problem.eps**-0.4

    def probe(carry: tuple) -> tuple:
        length, *_, rounds = carry
        move = sign * jnp.minimum(length, width / 2)
        forces, arriving = jax.jvp(problem.forward, (x + move,), (move,))
        leaving, change = model.jacobian @ move, forces - model.forces
        error = jnp.maximum(abs(leaving - change), abs(arriving - change))
        size = (
            abs(model.forces)
            + model.data
            + model.jacobian.magnitude(abs(move) + (sign == 0) * length)
        )
        flattens = (error > size / 5) & (abs(arriving) < jnp.maximum(abs(leaving), abs(change)) / 2)
        fails = (flattens | ~(error <= STEEPEST * size)) & (sign != 0)
        work = jnp.max(abs(change * move))
        return jnp.where(fails, jnp.minimum(abs(move) / 5, far), length), work, fails, rounds + 1

    first = (units.length, units.work, problem.is_decision, 0)
    length, work, fails, _ = lax.while_loop(
        lambda c: c[2].any() & (c[3] < MOST_PROBES), probe, first
    )
    # An entry that never passes was not at fault.
    length = jnp.where(fails, jnp.minimum(units.length, jnp.maximum(abs(x), 1)), length)
    share = jnp.max(jnp.where(problem.is_decision, length / units.length, 0))
    gain = jnp.maximum(finite_or(work / units.work), 1)
    return Units(
        jnp.where(problem.is_decision, length, length * gain),
        units.work * positive_or(share, 1) * gain,
    )


def longest_move(problem: Complementarity, omega: Array, change: Array, radius: Array) -> Array:
    """The largest share of a change that one step may take."""
    if problem.affine:
        return jnp.ones((), problem.dtype)
    rates = jnp.where(problem.is_decision, abs(change) / (abs(omega) + radius), 0)
    return GROWTH / jnp.max(rates)


class Forecast(Pytree):
    """What the model expects of B along a direction."""

    forces: Array
    rates: Array
    slopes: Array
    weights: Array
    allowance: Array  # the mean error, as work, that would undo a full step's gain

    @classmethod
    def blank(cls, like: Array) -> "Forecast":
        return cls(like, like, like, like, jnp.zeros((), like.dtype))

    @classmethod
    def of(
        cls,
        model: Model,
        change: Array,
        rates: Array,
        imbalance: Array,
        point: Iterate,
        weights: Array,
    ) -> "Forecast":
        allowance = jnp.mean(imbalance + jnp.sum(point.gaps * point.duals, axis=0))
        return cls(model.forces, rates, model.slopes, weights, allowance)

    def radius(self, model: Model, step: Array, move: Array, pressure: Array, old: Array) -> Array:
        """Each decision's trust radius, after a move."""
        error = abs(model.forces - self.forces - step * self.rates)
        size = abs(self.forces) + abs(step * self.slopes * move) + abs(pressure)
        import os

        P = lambda n, d: float(os.environ.get(n, d))
        far = abs(step * move)
        shrunk = jnp.where(far > old / 4, jnp.minimum(far, old) / 2, old)
        return jnp.where(error <= P("RT", 0.5) * size, jnp.maximum(old, P("GR", 3) * far), shrunk)

    def holds(self, model: Model, step: Array) -> Array:
        """Whether B is near the forecast, and no gradient has vanished together with its slope.

        The second is the mark of a flat tail, on which the conditions hold ever better.
        """
        error = abs(model.forces - self.forces - step * self.rates)
        rounding = 100 * jnp.finfo(error.dtype).eps * (model.data + abs(model.forces))
        near = (
            jnp.mean(jnp.maximum(error - rounding, 0) * self.weights)
            <= (0.1 + 0.6 * step) * self.allowance
        )
        flattened = abs(model.slopes) < COLLAPSE * abs(self.slopes)
        collapsed = jnp.any(flattened & (abs(model.forces) < COLLAPSE * abs(self.forces)))
        return (step == 0) | (near & (~collapsed | (step < 1e-3)))
