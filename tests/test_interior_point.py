"""The interior-point solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from fields import batteries
from jaxgne.methods import FoRB, InteriorPoint

from .common import assert_close, assert_solves, duel, matrix_game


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


@pytest.mark.slow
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
