"""How far the linear model of a nonlinear game may be trusted."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.pytree import Pytree
from ..._base.vectors import finite_or, positive_or
from ..._newton.complementarity import Complementarity
from ..._newton.model import Model
from ..._newton.units import Units

MOST_PROBES = 16
STEEPEST = 1e6  # how much a force may grow within the first move
COLLAPSE = 0.02  # of a gradient and of its slope in one step, which marks a flat tail


def trusted(problem: Complementarity, model: Model, units: Units) -> Units:
    """Shorten each decision's length until its cost is defined that far, and has not flattened.

    Where a cost is flat at the start, its slope suggests lengths far beyond anything in the game.
    """
    if problem.affine:
        return units
    x, jacobian = model.omega, model.jacobian
    down, up = x - problem.lower, problem.upper - x
    rises = jnp.where(jnp.isinf(down) & jnp.isinf(up), model.forces < 0, up > down)
    sign = jnp.where(problem.is_decision & (up + down > 0), jnp.where(rises, 1, -1), 0)
    plain = jnp.maximum(abs(x), 1)

    def probe(carry: tuple) -> tuple:
        length, *_, rounds = carry
        move = sign * jnp.minimum(length, problem.width / 2)
        forces, arriving = jax.jvp(problem.forward, (x + move,), (move,))
        leaving, change = jacobian @ move, forces - model.forces
        error = jnp.maximum(abs(leaving - change), abs(arriving - change))
        size = abs(model.forces) + model.data + jacobian.magnitude(abs(move) + (sign == 0) * length)
        flat = (error > size / 5) & (abs(arriving) < jnp.maximum(abs(leaving), abs(change)) / 2)
        fails = (flat | ~(error <= STEEPEST * size)) & (sign != 0)
        shorter = jnp.minimum(abs(move) / 5, plain * problem.eps**-0.4)
        return jnp.where(fails, shorter, length), jnp.max(abs(change * move)), fails, rounds + 1

    first = (units.length, units.work, problem.is_decision, 0)
    length, work, fails, _ = lax.while_loop(
        lambda c: c[2].any() & (c[3] < MOST_PROBES), probe, first
    )
    length = jnp.where(fails, jnp.minimum(units.length, plain), length)  # others were at fault
    share = positive_or(jnp.max(problem.is_decision * length / units.length), 1)
    gain = jnp.maximum(finite_or(work / units.work), 1)
    return Units(jnp.where(problem.is_decision, length, length * gain), units.work * share * gain)


class Forecast(Pytree):
    """What the model expects of B along a direction."""

    forces: Array
    rates: Array
    slopes: Array
    weights: Array  # lengths, which turn forces into work
    allowance: Array  # the mean error, as work, that would undo a full step's gain

    @classmethod
    def blank(cls, like: Array) -> "Forecast":
        return cls(like, like, like, like, jnp.zeros((), like.dtype))

    def _error(self, model: Model, step: Array) -> Array:
        error = abs(model.forces - self.forces - step * self.rates)
        return jnp.maximum(error - model.noise, 0)

    def holds(self, model: Model, step: Array) -> Array:
        """Whether B is near the forecast, and no gradient has vanished together with its slope."""
        error = jnp.mean(self._error(model, step) * self.weights)
        flattened = abs(model.slopes) < COLLAPSE * abs(self.slopes)
        collapsed = jnp.any(flattened & (abs(model.forces) < COLLAPSE * abs(self.forces)))
        near = error <= (0.1 + 0.6 * step) * self.allowance
        return (step == 0) | (near & (~collapsed | (step < 1e-3)))

    def radius(self, model: Model, step: Array, move: Array, pressure: Array, old: Array) -> Array:
        """Each entry's trust radius after a move. An entry that hardly moved is not to blame."""
        size = abs(self.forces) + abs(self.slopes * move) + abs(pressure)
        shrunk = jnp.where(abs(move) > old / 4, jnp.minimum(abs(move), old) / 2, old)
        grown = jnp.maximum(old, 3 * abs(move))
        return jnp.where(self._error(model, step) <= size / 2, grown, shrunk)
