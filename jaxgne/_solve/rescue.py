"""Newton's method as a stage of a solve. Each of its steps counts as an iteration."""

import jax.numpy as jnp
from jax import Array, lax

from .._base.closure import Closure
from .._base.pytree import Pytree, select
from .._base.vectors import Point, Vector
from .._inclusion.inclusion import Inclusion
from .._inclusion.residual import residual
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .._methods.base import State
from .._methods.newton import Newton, NewtonState
from .history import Recorder
from .progress import Limits, Progress, certified, first_of, has_escaped
from .status import PAUSED, Status

MOST_STEPS = {True: 200, False: 50}  # in one rescue, for affine games and for others
FIRST_PULL = 1e-2


class Rescue(Pytree):
    inclusion: Inclusion
    scaling: Scaling
    limits: Limits
    recorder: Recorder
    start: Point  # of the whole solve
    horizon: Vector

    def run(self, progress: Progress, pull: Array) -> tuple[Progress, Array]:
        """Return the progress, without the method's memory, and the proximal weight to go on with.

        Iterates can diverge along a direction that hides a conflict between the constraints. So
        after a divergence the same steps run once more without F, in search of a certificate.
        """
        origin = progress._replace(state=State(progress.state.point, None), status=first_of())

        def attempt(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
            earlier, pull, attempts = carry
            first = attempts == 0
            weighted = Closure(
                lambda x: self.inclusion.gradient(x) * first, origin.state.point.primal
            )
            stage = self._replace(inclusion=self.inclusion._replace(gradient=weighted))
            point = select(first, origin.state.point, self.start)
            after, pull = stage._steps(
                origin._replace(state=State(point, None)), jnp.where(first, pull, FIRST_PULL)
            )
            return (
                select(first | (after.status == Status.INFEASIBLE), after, earlier),
                pull,
                attempts + 1,
            )

        def undecided(carry: tuple[Progress, Array, Array]) -> Array:
            return (carry[2] == 0) | ((carry[2] == 1) & (carry[0].status == Status.DIVERGED))

        progress, pull, _ = lax.while_loop(undecided, attempt, (origin, pull, jnp.asarray(0)))
        tuning = progress.tuning._replace(stride=Tuning.guess(self.scaling).stride)
        return progress._replace(tuning=tuning), jnp.minimum(pull, 1e4)

    def _steps(self, progress: Progress, pull: Array) -> tuple[Progress, Array]:
        inclusion, scaling, tol = self.inclusion, self.scaling, self.limits.tol
        steps = Tuning.at(scaling, progress.state.point).steps(scaling, caution=1)
        newton = Newton(inclusion, inclusion.tie(steps))
        end = progress.iterations + MOST_STEPS[inclusion.affine]

        def step(carry: tuple[Progress, NewtonState]) -> tuple[Progress, NewtonState]:
            before, (state, spent) = carry[0], newton.step(carry[1])
            point: Point = newton.resolve(state.trial)
            error, count = residual(inclusion, scaling, point, tol), before.iterations + 1
            usable = ((state.tries == 0) & jnp.isfinite(error)) | (error <= tol)
            point, error = select(usable, (point, error), (before.state.point, before.residual))
            after = before._replace(
                state=State(point, None),
                residual=error,
                iterations=count,
                extra=(extra := before.extra + spent),
                history=self.recorder.write(before.history, count, extra, point, error),
                status=first_of(
                    (has_escaped(point, self.horizon), Status.DIVERGED),
                    *self.limits.cases(error, count),
                    (count >= end, PAUSED),
                ),
            )
            status = certified(inclusion, scaling, point, newton.point(state.move), after.status)
            return after._replace(status=status), state

        start = (progress, newton.init(progress.state.point, pull))
        progress, state = lax.while_loop(lambda carry: carry[0].running, step, start)
        return progress, state.pull
