"""The forms of the Jacobian, and the choice among them by the work that each would take."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax

from .._base.arrays import Array
from .._jax.compiling import compiled
from .._problem.operator import GameFunctions, KKTOperator
from .agents import Agents
from .dense import Dense
from .jacobian import Jacobian
from .matrix_free import MatrixFree
from .riccati import Riccati
from .sparse import Sparse

# Work is counted in the operations of a dense factorisation.
TRIFLING = 2e5  # below this, the fewest kernels win
SPARSE_CALL = 1e8  # what it costs to ask for a sparse factorisation at all
SPARSE_ENTRY = 600  # and for each entry of the matrix
MOST_WORK = 5e10  # about a second


class Form(enum.Enum):
    DENSE = "dense"
    CONDENSED = "dense, with the constraints eliminated"
    AGENTS = "a block for each agent"
    RICCATI = "a Riccati recursion"
    SPARSE = "sparse"
    MATRIX_FREE = "matrix-free"

    def differentiate(self, functions: GameFunctions, omega: Array) -> tuple[Array, Jacobian]:
        """B(ω), and its Jacobian in this form."""
        return _CONSTRUCTORS[self](KKTOperator(functions), omega)


_CONSTRUCTORS: dict[Form, Callable[..., Any]] = {
    Form.DENSE: Dense.at,
    Form.CONDENSED: Agents.as_one,
    Form.AGENTS: Agents.at,
    Form.RICCATI: Riccati.at,
    Form.SPARSE: Sparse.at,
    Form.MATRIX_FREE: MatrixFree.at,
}


def choose_form(functions: GameFunctions) -> tuple[Form, float]:
    """The form that takes the least work to factorise, and that work. It reads only shapes."""
    operator = KKTOperator(functions)
    omega = jax.ShapeDtypeStruct((operator.size,), operator.dtype)

    def outline(form: Form) -> Any:
        return compiled(form.differentiate).eval_shape(functions, omega)[1]

    n, m = operator.own.size, operator.size - operator.own.size
    work = {Form.DENSE: (n + m) ** 3 * 2 / 3}
    if work[Form.DENSE] > TRIFLING and operator.mirrored:
        work[Form.CONDENSED] = 2 * n * n * (m + 4 * n)
        if operator.inclusion.aggregate is not None:
            work[Form.AGENTS] = outline(Form.AGENTS).work
    if operator.inclusion.stages is not None:
        work[Form.RICCATI] = Riccati.work(operator)
    if min(work.values()) > SPARSE_CALL and (sparse := outline(Form.SPARSE)) is not None:
        work[Form.SPARSE] = SPARSE_CALL + SPARSE_ENTRY * sparse.triplets.entries
    best = min(work, key=work.__getitem__)
    if work[best] > max(MOST_WORK, 1e5 * operator.size):
        return Form.MATRIX_FREE, math.inf
    return best, work[best]
