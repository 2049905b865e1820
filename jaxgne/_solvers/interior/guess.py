"""Primal-dual active-set steps, which end a solve exactly if they guess the right bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Pytree
from ..._newton.active_set import ActiveSet
from ..._newton.complementarity import Complementarity
from ..._newton.model import Model
from .barrier import Barrier
from .path import Path

WARM_TRIES, FINAL_TRIES = 10, 2  # that may fail to cut the residual tenfold
# Guesses begin once the path's error is this share of the game's work, or sooner if the last step
# has made every bound's fate clear. After a failure the error must fall further.
CLOSE, CLEAR, CLOSER = 1e-8, 1e-3, 1e-2


class Guess(Pytree):
    omega: Array  # the last trial, until it is replaced by the next guess
    given: Array  # its entries that the active set fixed
    tries: Array  # that are left; with none, the trial lies on the path
    residual: Array  # of the last trial
    due: Array  # the path's error at which to guess
    sharp: Array  # whether its system was well-conditioned, or was solved for the second time
    checks: Array  # whether it corrects a point that claimed success
    refusals: Array  # of such claims

    @classmethod
    def of(cls, start: Array, given: Array, warm: Any) -> "Guess":
        """A ``given`` start is the first trial, and a warm one is followed up."""
        zero = jnp.zeros((), start.dtype)
        due = max(CLOSE, float(jnp.finfo(start.dtype).eps) ** 0.75)
        return cls(
            start,
            jnp.zeros(start.shape, bool),
            jnp.int32(given) * (1 + WARM_TRIES * warm),
            zero,
            zero + due,
            jnp.asarray(True),
            jnp.asarray(False),
            jnp.int32(0),
        )

    def judged(self, trial: Array, residual: Array) -> "Guess":
        tries = jnp.maximum(self.tries - (residual >= self.residual / 10), 0)
        tries *= jnp.isfinite(residual) * (self.tries > 0)
        return self._replace(omega=trial, tries=tries, residual=residual)

    def after_step(self, barrier: Barrier, before: Path, after: Path) -> "Guess":
        """Begin to guess, if that is due."""
        clear = jnp.all(~barrier.present | (abs(tendency(before)) > 0.3)) & (before.step > 0.5)
        error = after.error / after.units.work
        begins = error < self.due * jnp.where(clear, CLEAR / CLOSE, 1).astype(error.dtype)
        due = jnp.where(begins, CLOSER * jnp.minimum(error, self.due), self.due)
        return self._replace(tries=jnp.where(begins, FINAL_TRIES, self.tries), due=due)

    def moved(
        self,
        problem: Complementarity,
        path: Path,
        model: Model,
        active: ActiveSet,
        change: Array,
        sharp: Array,
        checks: Array,
    ) -> "Guess":
        """The guess that a Newton step gives. A refused claim is followed up once."""
        given, omega = active.given(problem), moved_by(model.omega, change)
        tries = self.tries * (path.longest_move(model.omega, change) >= 1)
        # Before the path has begun, a guess on a concave cost would head for its maximum.
        tries *= jnp.isfinite(path.error) | ~jnp.any((model.slopes < 0) & ~given)
        return self._replace(
            omega=jnp.where(given, active.bound(problem), omega),
            given=given,
            tries=jnp.maximum(tries, checks & ~self.checks),
            sharp=sharp | checks,
            checks=checks,
            refusals=self.refusals + checks,
        )


def moved_by(omega: Array, change: Array) -> Array:
    """What cancels to within the regularisation is 0, since nothing else may give it a size."""
    rounding = float(jnp.finfo(omega.dtype).eps) ** 0.7 * abs(change)
    return jnp.where(abs(omega + change) <= rounding, 0, omega + change)


def tendency(path: Path) -> Array:
    """Tapia's indicator: negative where the step shrinks a gap faster than its dual."""
    return path.trial.gaps / path.base.gaps - path.trial.duals / path.base.duals


def from_path(barrier: Barrier, path: Path) -> ActiveSet:
    """The bounds to which the path's step is heading."""
    lower, upper = barrier.present & (tendency(path) < 0)
    return ActiveSet((lower | barrier.pinned) & ~upper, upper)


def from_point(
    problem: Complementarity, omega: Array, forces: Array, stiffness: Array
) -> ActiveSet:
    """The bounds that are passed or pressed."""
    position, pressure = problem.pair(omega, forces)
    softness = jnp.where(problem.is_constraint, stiffness, 1 / stiffness)
    return ActiveSet.predict(problem, position + softness * pressure)
