"""A fixed number of steps, differentiated step by step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._base.checks import as_count
from .._game.formulation import BaseGame
from .._jax.control import exact_products, frozen
from .._methods.base import Method
from .._problem.complementarity import Complementarity
from .._problem.steps.scaling import measure
from .._problem.steps.tuning import Tuning
from .._solvers.interior.solver import InteriorPoint
from .._termination.certify import Candidate, certify
from .._termination.optimality import examine_point
from .request import Options, as_request
from .solution import Solution
from .start import Start
from .translation import Translation


def unroll(
    game: BaseGame, method: Method, n_steps: int, *, tol: Any = None, init: Any = None
) -> Solution:
    """Take exactly ``n_steps`` steps, and let derivatives pass through each of them.

    The result is then a function of the method's ``steps`` and of ``init`` too, so these can be
    learnt. A reverse derivative stores every iterate. Automatic steps stay at their safe first
    values, and count as constants. ``tol`` only sets the status.
    """
    if isinstance(method, InteriorPoint):
        raise TypeError(
            "unroll takes a splitting method. To differentiate InteriorPoint, use solve."
        )
    n_steps = as_count("n_steps", n_steps, minimum=0)
    return _unroll(*as_request(game, method, tol, n_steps, init), n_steps)


@functools.partial(jax.jit, static_argnums=3)
def _unroll(game: BaseGame, start: Start | None, options: Options, n_steps: int) -> Solution:
    with exact_products():
        problem, method = Translation(game, options.dtype), options.method
        assert isinstance(method, Method)
        problem.require_jointly_convex("unroll")
        inclusion, point = problem.inclusion, problem.start(start)
        point = point if start is not None else inclusion.defined(point)
        held, origin = frozen((inclusion, point))
        scaling = measure(held, origin, origin)
        fixed, tuning = method._fixed_steps(held, origin), Tuning.safe(scaling)
        topology = frozen(problem.topology(method, None))
        _, plan = method._prepare(topology, scaling, tuning, fixed, origin)

        def advance(state: tuple, _: None) -> tuple[tuple, None]:
            return method.step(inclusion, state[0], state[1], plan), None

        point, memory = lax.scan(advance, (point, method.init(inclusion, point)), length=n_steps)[0]
        tol = frozen(options.tol)
        found = examine_point(held, frozen(point), tol, origin.peak())
        status, error = certify(Complementarity.of(held), Candidate(found), tol)
        count, inner = jnp.asarray(n_steps, jnp.int32), method._inner_steps(memory)
        evaluations, rounds = method._work(count, 0 * count if inner is None else inner, False)
        return problem.solution(point)._replace(
            status=status, residual=error, iterations=count, evaluations=evaluations, rounds=rounds
        )
