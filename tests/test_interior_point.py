"""The interior-point solver, and each form of its Newton system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from fields import batteries
from jaxgne._base.tiny import invert_pivoting
from jaxgne._newton.agents import Agents
from jaxgne._newton.complementarity import Complementarity
from jaxgne._newton.dense import Dense
from jaxgne._newton.forms import choose_form
from jaxgne._newton.matrix_free import MatrixFree
from jaxgne._newton.sparse import Sparse
from jaxgne._newton.system import System
from jaxgne._solve.problem import Problem
from jaxgne.methods import FoRB, InteriorPoint

from .common import assert_close, assert_solves, duel, matrix_game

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


def _problem(game):
    return Complementarity(Problem(game, np.dtype(float)).inclusion)


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_form_solves_the_system_of_the_plain_jacobian(name):
    size = jax.eval_shape(lambda: _problem(STRUCTURES[name]).lower).size
    omega, diagonal, target = np.random.default_rng(1).uniform(0.1, 0.4, (3, size))
    diagonal[::5] = np.inf
    forms = [Agents.at] + [Agents.as_one, Dense.at, Sparse.at, MatrixFree.at] * (
        name == "dense blocks"
    )

    @jax.jit
    def results(game):
        problem, found = _problem(game), []
        for at in forms:
            jacobian = at(problem, jnp.asarray(omega))[1]
            systems = (System(jacobian, diagonal, jnp.ones(size), side) for side in (False, True))
            solutions = [system.refine(target, jnp.zeros(size), 1e-14, 10)[0] for system in systems]
            found.append((jacobian @ omega, jacobian.magnitude(omega), solutions))
        return jax.jacfwd(problem.forward)(omega), found

    (K, found), free = jax.device_get(results(STRUCTURES[name])), np.isfinite(diagonal)
    matrix = K[free][:, free] + np.diag(diagonal[free])
    for product, magnitude, solutions in found:
        assert_close(product, K @ omega, 1e-10)
        assert np.all(magnitude >= abs(K) @ omega - 1e-10)
        for solution, side in zip(solutions, (matrix, matrix.T), strict=True):
            assert_close(solution[free], np.linalg.solve(side, target[free]), 1e-9)
            assert not solution[~free].any()


def test_the_form_follows_the_structure():
    def form(game):
        chosen = []
        jax.eval_shape(lambda: chosen.append(choose_form(_problem(game)).at))
        return chosen[0]

    def chain(mix):
        return gne.Game.from_pseudogradient(lambda x, _: 3 * x + mix(x) - 1, [20_000])

    assert form(duel()) == Dense.at
    assert form(batteries.game(batteries.draw(0, 50))) == Agents.at
    assert form(chain(lambda x: jnp.roll(x, 1))) == Sparse.at
    assert (
        form(chain(lambda x: jnp.cos(jnp.sort(x)) @ x * jnp.linalg.solve(jnp.eye(2), x[:2])[0]))
        == MatrixFree.at
    )


def _near(x, target):
    return jnp.sum((x - target) ** 2) / 2


def test_every_set_and_nonsmooth_cost():
    players = [  # the set, the nonsmooth cost, the target, and its proximal point
        (gne.Simplex(), None, [1, 0.5, -1], [0.75, 0.25, 0]),
        (gne.Ball(2.0), None, [0, 4], [0, 2]),
        (gne.Ball(0.0, 1.0), None, [5], [1]),
        (gne.Budget(0, 1, min_total=1.5), None, [2, -1], [1, 0.5]),
        (gne.Polyhedron(E=[[1, 1]], h=[1]), None, [2, 0], [1.5, -0.5]),
        (gne.ConvexSet(lambda x, _: x @ x - 1), None, [3, 4], [0.6, 0.8]),
        (None, gne.L1(1.0), [3, 0.5, -2], [2, 0, -1]),
        (gne.Simplex(), gne.L1(1.0, 0.5), [0.9, 0.1], [0.5, 0.5]),
        (None, gne.MaxOf(lambda x, _: jnp.stack([x, -2 * x], -1)), [3, -1], [2, 0]),
    ]
    local, nonsmooth, targets, answers = zip(*players, strict=True)
    sizes, target = list(map(len, targets)), np.concatenate(targets, dtype=float)
    game = gne.Game([_near] * len(sizes), sizes, target, local, nonsmooth=nonsmooth)
    sol = gne.solve(game, InteriorPoint())
    assert_solves(sol, np.concatenate(answers), 1e-8)
    assert gne.solve(game, InteriorPoint(), init=sol).iterations == 0


def test_a_warm_start_takes_a_few_steps():
    homes, grid = batteries.draw(0, 12)
    cold = gne.solve(batteries.game((homes, grid)))
    changed = homes, grid._replace(tariff=grid.tariff * np.linspace(1, 1.002, 24))
    warm = gne.solve(batteries.game(changed), init=cold)
    assert_solves(warm, batteries.answer(changed), 1e-5)
    assert warm.iterations <= 4 < cold.iterations


def test_under_transformations_and_in_float32():
    def first(b):
        return gne.solve(duel(b), InteriorPoint()).x[0]

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(jax.value_and_grad(first)))(jnp.array([1.0, 0.2, 3.0]))
    assert_close(found, [[0.5, 0.2, 1], [0.25, 1, 0]], 1e-4)


def test_a_history_and_a_limit_on_the_steps():
    game = matrix_game([[1, -2], [-1, 3]])
    sol = gne.solve(game, InteriorPoint(), history=True, max_iter=40)
    assert_solves(sol, np.array([4, 3, 5, 2]) / 7)
    assert len(sol.history.residual) == sol.iterations + 1
    assert sol.history.residual[-1] == sol.residual
    early = gne.solve(game, InteriorPoint(), history=True, max_iter=40, tol=0)
    assert early.iterations == 40 or early.residual == 0


def test_what_it_cannot_do_is_named():
    with pytest.raises(ValueError, match="needs a coordinator"):
        gne.solve(duel(), InteriorPoint(), network=gne.Network.ring(2))
    with pytest.raises(TypeError, match="unroll takes a splitting method"):
        gne.unroll(duel(), InteriorPoint(), 3)
    game = gne.Game([_near], [1], 3.0, nonsmooth=gne.Prox(lambda v, step, _: v / (1 + step)))
    with pytest.raises(ValueError, match="cannot take a Prox"):
        gne.solve(game, InteriorPoint())
    assert_solves(gne.solve(game, FoRB()), [1.5])


def test_tiny_matrices_are_inverted_with_pivots():
    matrices = np.random.default_rng(0).normal(size=(50, 5, 5)) * (1 - np.eye(5))
    matrices[0] = np.eye(5)[[2, 0, 4, 1, 3]] + 1e-20
    np.testing.assert_allclose(
        jax.vmap(invert_pivoting)(matrices), np.linalg.inv(matrices), 1e-9, 1e-12
    )
