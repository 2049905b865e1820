"""A judged trial, and what an attempt keeps of the best one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Pytree, select
from ..._judge.residual import Sizes, is_rounding
from ..._newton.complementarity import Complementarity
from ..._newton.model import Model
from ..base import Task, first_of
from ..history import History
from ..status import Status


class Trial(NamedTuple):
    model: Model
    sizes: Sizes
    error: Array  # the residual, which is infinite if the step is taken back
    claims: Array  # success, by its residual
    guessed: Array  # or else it lies on the path


class Evidence(Pytree):
    """What is known at a trial that claims success."""

    forces: Array
    length: Array
    terms: Array
    stiffness: Array
    monotone: Array  # whether each player's own problem is proved to be so there
    exact: Array  # whether only rounding is left, after a step that was sharp

    @classmethod
    def of(
        cls, problem: Complementarity, trial: Trial, stiffness: Array, sharp: Array
    ) -> "Evidence":
        model, sizes, monotone = trial.model, trial.sizes, jnp.asarray(False)
        if problem.inclusion.own is not None:
            monotone = model.jacobian.is_monotone(problem.own.size, problem.eps**0.5 * stiffness)
        terms = sizes.terms(problem, model)
        exact = sharp & is_rounding(problem, model, sizes, terms)
        return cls(model.forces, sizes.length, terms, stiffness, monotone, exact)


class Report(Pytree):
    omega: Array
    residual: Array
    evidence: Evidence
    status: Array
    iterations: Array
    history: History | None

    @classmethod
    def blank(cls, task: Task, omega: Array) -> "Report":
        ones, no = jnp.ones_like(omega), jnp.asarray(False)
        unknown = jnp.full((), jnp.inf, omega.dtype), Evidence(ones, ones, ones, ones, no, no)
        return cls(omega, *unknown, first_of(), task.iterations, task.history)

    def after(self, task: Task, problem: Complementarity, trial: Trial, status: Array) -> "Report":
        # Far from a solution the residual does not tell the better of two points.
        latest = jnp.isfinite(trial.error) & ((self.residual > 0.1) | (status > Status.MAX_ITER))
        kept, count = latest | trial.claims | (trial.error < self.residual), self.iterations + 1
        omega, error = select(kept, (trial.model.omega, trial.error), (self.omega, self.residual))
        history = task.recorder.write(self.history, count, 0 * count, problem.point(omega), error)
        return Report(omega, error, self.evidence, status, count, history)
