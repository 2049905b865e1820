"""Each form of the Jacobian, on both back ends, against the matrix that JAX itself gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne._jax.backend import TRACED, Host
from jaxgne._kkt.forms import Form
from jaxgne._kkt.model import Linearisation
from jaxgne._kkt.system import System
from jaxgne._linalg.dense import factorise, invert_roots

from .common import assert_close, problem_of

RANDOM = np.random.default_rng(0)
MIX = RANDOM.normal(size=(6, 6))


def _apart(x, total, agent, _):
    return agent * x @ x + x @ (total + total**3)


def _tied(x, total, agent, _):
    return agent * jnp.sum((MIX @ x) ** 2) + jnp.cosh(x[0] - x[1]) + x @ (MIX.T @ MIX @ total)


def _aggregative(cost, local, shared):
    return gne.AggregativeGame(cost, (7, 6), np.linspace(1, 2, 7), None, local, shared)


STRUCTURES = {
    "separate markets": _aggregative(_apart, gne.Box(0, 1), [gne.Capacity(1.0)]),
    "no constraints": _aggregative(_apart, None, []),
    "one row each": _aggregative(_apart, gne.Simplex(), [gne.Capacity(1.0)]),
    "many rows each": _aggregative(_apart, gne.Polyhedron(RANDOM.normal(size=(9, 6)), 1.0), []),
    "dense blocks": _aggregative(
        _tied, gne.Ball(), [gne.LinearInequality(RANDOM.normal(size=(3, 42)), np.ones(3))]
    ),
}


STRUCTURES["horizon"] = gne.DynamicGame(
    lambda x, u, t, _: x + jnp.sin(u - x[::-1]) / 3,
    [lambda x, u, t, _: x[0] ** 2 + u[0] ** 4 + u[0] ** 2, lambda x, u, t, _: x @ x + u[1] ** 2],
    [1, 1],
    np.array([1.0, -1.0]),
    horizon=20,
    state_constraints=[gne.Box(-2, 2)],
)
CASES = [(name, Form.AGENTS) for name in STRUCTURES if name != "horizon"]
CASES += [("dense blocks", form) for form in Form if form not in (Form.AGENTS, Form.RICCATI)]
CASES += [("horizon", Form.RICCATI)]


def operations(problem, form, omega, diagonal, target, sides):
    """Kω, |K|ω, K's diagonal, and the solutions of the system or of its transpose."""
    jacobian, ones = Linearisation(problem, form).at(omega).jacobian, np.ones(len(omega))
    systems = (System(problem.on, jacobian, diagonal, ones, transposed=side) for side in sides)
    solutions = [system.refine(target, None, 1e-14, 10).solution for system in systems]
    return jacobian @ omega, jacobian.magnitude(omega), jacobian.diagonal(), solutions


@pytest.mark.parametrize(("name", "form"), CASES)
def test_a_form_solves_the_system_of_the_plain_jacobian(name, form):
    problem = problem_of(STRUCTURES[name])
    omega, diagonal, target = np.random.default_rng(1).uniform(0.1, 0.4, (3, problem.size))
    diagonal[::5] = np.inf
    data = omega, diagonal, target

    def traced(problem):
        found = operations(problem, form, *map(jnp.asarray, data), (False, True))
        return jax.jacfwd(problem.operator)(jnp.asarray(omega)), found

    K, compiled = Host(quick=True).call(traced, problem.run_by(TRACED))
    with np.errstate(all="ignore"):
        on_host = operations(problem.run_by(Host(quick=True)), form, *data, (False,))
    free = np.isfinite(diagonal)
    matrix = K[free][:, free] + np.diag(diagonal[free])
    for product, magnitude, slopes, solutions in (compiled, on_host):
        assert_close(product, K @ omega, 1e-10)
        assert_close(slopes, 0 if form is Form.MATRIX_FREE else np.diag(K), 1e-10)
        # The recursion keeps the signs of the dynamics, and so gives no strict bound.
        assert np.all(magnitude >= abs(K) @ omega / (3 if form is Form.RICCATI else 1) - 1e-10)
        for solution, side in zip(solutions, (matrix, matrix.T), strict=False):
            assert_close(solution[free], np.linalg.solve(side, target[free]), 1e-9)
            assert not solution[~free].any()


@pytest.mark.parametrize("form", [Form.DENSE, Form.CONDENSED, Form.AGENTS, Form.SPARSE])
def test_a_form_tells_a_convex_player_from_one_with_a_saddle(form):
    def cost(x, total, cross, _):
        return x @ x + cross * x[0] * x[1] + x @ total / 10

    for cross, expected in (([1.0, 1.9], True), ([1.0, 2.5], False)):
        game = gne.AggregativeGame(cost, (2, 2), np.array(cross))
        problem = problem_of(game).run_by(Host(quick=True))
        with np.errstate(all="ignore"):
            jacobian = Linearisation(problem, form).at(np.zeros(4)).jacobian
        assert jacobian.is_convex(problem.owners, np.zeros(4)) == expected


def test_small_matrices_are_solved_whether_they_need_pivots_or_not():
    matrices = np.random.default_rng(0).normal(size=(50, 5, 5)) * (1 - np.eye(5))
    matrices[0] = np.eye(5)[[2, 0, 4, 1, 3]] + 1e-20
    matrices[25:] += 5 * np.eye(5)
    target = np.arange(5.0)
    found = jax.vmap(lambda matrix: factorise(matrix)(target))(matrices)
    np.testing.assert_allclose(found, np.linalg.inv(matrices) @ target, 1e-9, 1e-12)


@pytest.mark.parametrize("size", [3, 17, 24, 40])
def test_the_inverse_roots_of_a_stack(size):
    factors = np.random.default_rng(0).normal(size=(5, size, size))
    matrices = factors @ factors.mT + np.eye(size)
    matrices[4, -1, -1] = -1
    found = np.asarray(jax.jit(invert_roots)(matrices))
    np.testing.assert_allclose(
        found[:4], np.linalg.inv(np.linalg.cholesky(matrices[:4])), atol=1e-12
    )
    assert np.isnan(found[4]).any()
