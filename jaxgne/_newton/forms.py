"""The choice among the forms of the Newton system, by the work that each would take."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .agents import Agents
from .complementarity import Complementarity
from .dense import Dense
from .matrix_free import MatrixFree
from .riccati import Riccati
from .sparse import Sparse
from .system import Jacobian

# Work is counted in the operations of a dense factorisation.
TRIFLING = 2e5  # below this, the fewest kernels win
CALLBACK = 1e8  # what it costs to ask the host for a sparse factorisation at all
TRIPLET = 600  # and for each entry of the matrix
MOST_WORK = 5e10  # about a second


class Form(NamedTuple):
    at: Callable[[Complementarity, Array], tuple[Array, Any]]  # B(ω), and the Jacobian there
    work: float

    @property
    def is_direct(self) -> bool:
        """Whether it is factorised exactly, within the compiled program."""
        return self.at not in (Sparse.at, MatrixFree.at)

    def of(self, problem: Complementarity) -> Callable[[Array], tuple[Array, Jacobian]]:
        """``at`` for one problem. An affine one is linearised once."""
        if not problem.affine:
            return functools.partial(self.at, problem)
        offset, jacobian = self.at(problem, jnp.zeros_like(problem.lower))
        return lambda omega: (offset + jacobian @ omega, jacobian)


def choose_form(problem: Complementarity) -> Form:
    def outline(at: Any) -> Any:
        return jax.eval_shape(lambda omega: at(problem, omega)[1], problem.lower)

    def cheapest(*forms: Form) -> Form:
        return min(forms, key=lambda form: form.work)

    n, m = problem.own.size, problem.size - problem.own.size
    best = Form(Dense.at, (n + m) ** 3 * 2 / 3)
    if best.work > TRIFLING and problem.mirrored:
        best = cheapest(best, Form(Agents.as_one, 2 * n * n * (m + 4 * n)))
        if problem.inclusion.aggregate is not None:
            best = cheapest(best, Form(Agents.at, outline(Agents.at).work))
    if problem.inclusion.stages is not None:
        best = cheapest(best, Form(Riccati.at, Riccati.work(problem)))
    if best.work > CALLBACK and (sparse := outline(Sparse.at)) is not None:
        best = cheapest(best, Form(Sparse.at, CALLBACK + TRIPLET * sparse.triplets.entries))
    affordable = max(MOST_WORK, 1e5 * problem.size)
    return best if best.work <= affordable else Form(MatrixFree.at, math.inf)
