"""How far the numbers of an unchanged study may differ between two runs."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.jaxprs import equations, type_of
from .._jax.records import uses_differences
from .._solve.request import DEFAULT_TOL
from .columns import Columns
from .fingerprint import Trial, function_values
from .job import Job

# Powers of the rounding unit:
ROUNDING = 0.55  # the share of a number that another compiler or machine may change
CANCELLATION = 0.7  # the share of an array's largest entry that any entry may be off by
ERROR = 0.75  # a power of tol: the relative error that the termination tests allow in x
CONDITION = 1e3  # the error in x for each unit of residual, at most, where tol allows more


class Accuracy(NamedTuple):
    eps: float  # the rounding unit of the coarsest arithmetic in the games
    tol: float
    solution: float  # the relative distance between two runs that end at the same equilibrium

    @classmethod
    def of(cls, job: Job, trial: Trial, stored: Columns) -> Self:
        eps, tol = _rounding_unit(job, trial), job.options["tol"]
        tol = DEFAULT_TOL[trial.solved.x.dtype.name] if tol is None else float(tol)
        reached = max(
            rows["residual"][rows["success"]].max(initial=0) for rows in (stored, trial.rows)
        )
        error = min(tol**ERROR, CONDITION * float(reached))
        return cls(eps, tol, 2 * max(error, DEFAULT_TOL["float64"] ** ERROR, eps**ROUNDING))

    @property
    def rounding(self) -> float:
        return self.eps**ROUNDING

    def are_equal(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Whether two arrays differ only by rounding."""
        if old.shape != new.shape:
            return False
        noise = self.eps**CANCELLATION * abs(old[np.isfinite(old)]).max(initial=0)
        return np.allclose(new, old, self.rounding, noise, equal_nan=True)


def _rounding_unit(job: Job, trial: Trial) -> float:
    """A game in float64 may be drawn in float32, or have slopes from finite differences."""
    arguments = job.grid.values(trial.chunk.point)
    with jax.enable_x64(job.x64):
        traced = jax.make_jaxpr(lambda index: function_values(job.game(arguments, index)))(0)
    types = {type_of(v).dtype for step in equations(traced.jaxpr) for v in step.outvars}
    types |= {trial.solved.x.dtype, *[np.dtype("float32")] * uses_differences(trial.games)}
    return max(float(jnp.finfo(each).eps) for each in types if jnp.issubdtype(each, jnp.floating))
