"""Following the barrier's path: its steps, their safeguards, and its progress.

The path of a monotone game always leads down to a solution. That of another game may fold back, and
a run that *traces* it takes short steps, and keeps its direction of travel through each fold.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Pytree
from ..._newton.model import Model
from ..._newton.units import Units
from .barrier import Barrier, Iterate
from .safeguards import Forecast

TO_BOUNDARY = 0.995
BACKTRACK = 0.3
TRACING_STEP = 0.3  # the largest relative change of a gap or a dual
GROWTH = 10  # of a nonlinear game's decision in one step


class Path(Pytree):
    """The next trial is ``base`` + ``step``·``direction``."""

    base: Iterate
    direction: Iterate
    step: Array
    forecast: Forecast
    units: Units
    radius: Array  # how far each decision's linear model holds
    traces: Array
    error: Array  # at the base, as work
    least_error: Array  # when it last halved
    extent: Array  # of x or of its work, in the first units, when it last doubled
    idle: Array  # steps since either

    @classmethod
    def of(cls, barrier: Barrier, base: Iterate, units: Units, traces: Array) -> "Path":
        problem, still = barrier.problem, jax.tree.map(jnp.zeros_like, base)
        radius = jnp.where(problem.is_decision & (not problem.affine), units.length, jnp.inf)
        zero, blank = jnp.zeros_like(units.work), Forecast.blank(base.omega)
        progress = zero + jnp.inf, zero + jnp.inf, zero, jnp.int32(0)
        return cls(base, still, zero, blank, units, radius, traces, *progress)

    @property
    def trial(self) -> Iterate:
        return self.base.moved(self.direction, self.step)

    @property
    def _lengths(self) -> Array:
        return jnp.minimum(self.units.length, self.radius)

    def reviewed(self, barrier: Barrier, model: Model) -> tuple["Path", Array]:
        """The path with the radii that its trial bears out, and whether to go there."""
        if barrier.problem.affine:
            return self, jnp.asarray(True)
        move, forecast = self.step * self.direction.omega, self.forecast
        radius = forecast.radius(model, self.step, move, self.trial.pressure, self.radius)
        radius = jnp.where(barrier.problem.is_decision, radius, jnp.inf)
        return self._replace(radius=radius), forecast.holds(model, self.step)

    def shortened(self) -> "Path":
        return self._replace(step=BACKTRACK * self.step)

    def advanced(self, barrier: Barrier, model: Model, first: Units) -> "Path":
        problem, point = barrier.problem, self.trial
        path = self._replace(
            base=point, step=0 * self.step, units=self.units.follow(problem, model)
        )
        imbalance = _imbalance(barrier, point, model) * path._lengths
        error = barrier.mean(point) + jnp.mean(imbalance)
        growth = jnp.maximum(1 / first.length, model.data / first.work)
        extent = jnp.max(problem.is_decision * abs(model.omega) * growth)
        halved, doubled = (error > 0) & (error < self.least_error / 2), extent > 2 * self.extent
        return path._replace(
            error=error,
            least_error=jnp.where(halved, error, self.least_error),
            extent=jnp.where(doubled, extent, self.extent),
            idle=jnp.where(halved | doubled, 0, self.idle + 1),
        )

    def _concavity(self, barrier: Barrier, model: Model) -> Array:
        return jnp.maximum(-model.slopes, 0) * (barrier.problem.is_decision & ~self.traces)

    def diagonal(self, barrier: Barrier, model: Model) -> Array:
        """The barrier's diagonal, with two safeguards.

        Along a concave cost Newton's step would climb, so the curvature is mirrored. Where a cost
        has almost none, a damping that vanishes with the gradient keeps the step near its radius.
        """
        damping = jnp.where(self.traces, 0, abs(model.forces) / (GROWTH * self.radius))
        return barrier.diagonal(self.base) + 2 * self._concavity(barrier, model) + damping

    def _errors(self, barrier: Barrier, model: Model) -> tuple[Array, Array]:
        """Lengths that reach no further than the barrier allows, and the imbalance in them."""
        reach = jnp.sqrt(barrier.mean(self.base) / barrier.diagonal(self.base))
        lengths = jnp.fmin(self._lengths, reach)
        return lengths, jnp.mean(_imbalance(barrier, self.base, model) * lengths)

    def targets(self, barrier: Barrier, model: Model, sizes: Array, predicted: Array) -> Array:
        """Mehrotra's targets. In a curved game they wait for the forces to balance, and they never
        let the barrier outweigh the ``sizes`` of a small player's forces.
        """
        point, none = self.base, jnp.zeros_like(self.base.duals)
        straight = barrier.problem.affine & ~jnp.any(self._concavity(barrier, model) > 0)
        straight |= self.error < barrier.problem.eps * 100 * self.units.work
        least = jnp.minimum(0.8 * barrier.mean(point), self._errors(barrier, model)[1] / 10)
        most = sizes * jnp.maximum(self.radius, point.gaps) / 10
        limits = jnp.where(straight, 0, least), jnp.where(model.slopes != 0, most, jnp.inf)
        targets = barrier.targets(point, barrier.direction(point, predicted, none), *limits)
        return jnp.where(self.traces, 0, targets)

    def longest_move(self, omega: Array, change: Array) -> Array:
        """The largest share of a change that one step may take."""
        return GROWTH / jnp.max(abs(change) / (abs(omega) + self.radius))

    def heading(self, barrier: Barrier, model: Model, direction: Iterate, rates: Array) -> "Path":
        """The path with its next direction, along which B changes at these rates."""
        point = self.base
        new, old = (barrier.relative(point, d) for d in (direction, self.direction))
        sign = jnp.where(self.traces & (sum(map(jnp.vdot, new, old)) < 0), -1, 1)
        direction, rates, new = jax.tree.map(lambda v: sign * v, (direction, rates, new))
        step = jnp.where(
            self.traces,
            TRACING_STEP / jnp.max(abs(jnp.stack(new))),
            TO_BOUNDARY * barrier.longest_step(new),
        )
        step = jnp.minimum(jnp.minimum(step, 1), self.longest_move(point.omega, direction.omega))
        lengths, imbalance = self._errors(barrier, model)
        allowance = imbalance + jnp.sum(point.gaps * point.duals) / len(lengths)
        forecast = Forecast(model.forces, rates, model.slopes, lengths, allowance)
        return self._replace(direction=direction, step=step, forecast=forecast)


def _imbalance(barrier: Barrier, point: Iterate, model: Model) -> Array:
    """The forces that are out of balance by more than rounding."""
    rounding = model.noise + 100 * barrier.problem.eps * model.data
    return jnp.maximum(abs(barrier.residual(point, model.forces)) - rounding, 0)
