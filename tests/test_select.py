"""Selection, against optima that are known or come from outside solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne.methods import HSDM, FoRB, TikhonovPFB
from tools import programs
from tools.stepping import Stepper

from .common import affine, assert_close, assert_solves, draw_models, games_of, member

_random = np.random.default_rng(0)
ROOT, TILT = _random.normal(size=(50, 50)) / 7, _random.normal(size=50)
OBJECTIVES = {
    "norm": (np.eye(50), np.zeros(50)),
    "quadratic": (ROOT @ ROOT.T, TILT),
    "linear": (np.zeros((50, 50)), TILT),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_default_reaches_the_optimum_in_a_batch(name):
    (P, q), models = OBJECTIVES[name], draw_models(gne.games.Affine, 5)
    sols = gne.select(games_of(models), lambda x, _: x @ P @ x / 2 + q @ x)
    assert sols.success.all()
    for i in range(5):
        best = programs.best_equilibrium(member(models, i), P, q)
        assert_close(sols.x[i], best, 1e-4)
        assert (
            sols.lower_bound[i] - 1e-7 <= best @ P @ best / 2 + q @ best <= sols.objective[i] + 1e-7
        )


def line(scale=1.0, total=1.0, lower=0.0, upper=1.0):
    """The equilibria are the points of the box with x₁ + x₂ = total."""
    return affine(scale * np.ones((2, 2)), -scale * total * jnp.ones(2), lower, upper)


def entropy(x, _):
    return jnp.exp(x[0]) + 2 * jnp.exp(x[1])


BEST = np.array([1 + np.log(2), 1 - np.log(2)]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_nonlinear_objective_in_any_units_even_from_an_equilibrium(scale):
    assert_solves(gne.select(line(scale), entropy, init=[0.0, 1.0]), BEST, 1e-5)


@pytest.mark.slow
def test_the_status_covers_the_selection():
    assert gne.solve(line(), init=[0.0, 1.0], max_iter=5).success
    assert gne.select(line(), entropy, init=[0.0, 1.0], max_iter=5).status == gne.Status.MAX_ITER
    slow = gne.select(line(), entropy, HSDM(weight=1e-12), init=[0.0, 1.0], max_iter=100)
    assert slow.residual < 1e-9
    assert slow.status == gne.Status.MAX_ITER
    endless = gne.select(line(lower=-np.inf, upper=np.inf), lambda x, _: x[0])
    assert endless.status == gne.Status.DIVERGED
    empty = affine([[1, 1], [1, 1]], [0, 0], 0, 1, shared=[gne.LinearInequality([1, 1], -1)])
    assert gne.select(empty, lambda x, _: x @ x).status == gne.Status.INFEASIBLE


@pytest.mark.slow
def test_the_derivative_of_a_selection():
    def chosen(total, target):
        return gne.select(line(total=total), lambda x, _: (x[0] - target) ** 2 + 3 * x[1] ** 2).x

    slopes = jax.jit(jax.jacfwd(chosen, (0, 1)))(1.0, 0.4)
    assert_close(slopes, [[0.75, 0.25], [0.25, -0.25]], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [TikhonovPFB(weight=0.3, accuracy=1.0), HSDM(weight=0.3, decay=0.8)]
)
def test_the_papers_methods_approach_the_optimum_over_a_network(method):
    game = affine(np.ones((2, 2)), -np.ones(2), 0, 1, shared=[gne.LinearInequality([1, -1], 0.5)])
    options = {"tol": 3e-2, "accuracy": 1e-2, "max_iter": 50_000, "network": gne.Network.ring(2)}
    sol = gne.select(game, entropy, method, init=[0.0, 1.0], **options)
    assert_solves(sol, [0.75, 0.25], 2e-2)


class Paper:
    """The operators of Benenati et al. (2023) for three agents on a path, on ω = (x, ν, λ)."""

    Q, c, theta = np.ones((3, 3)) / 3, -np.array([1.0, 0.8, 0.9]), 0.2
    L, eye, zero = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]), np.eye(3), np.zeros((3, 3))
    B = np.block([[Q, zero, zero], [zero, zero, zero], [zero, zero, L]])
    C = np.block([[zero, zero, eye], [zero, zero, L], [-eye, -L, zero]])
    offset, bend = np.r_[c, 0, 0, 0, [0.2] * 3], np.r_[1, 2, 3, [2 * theta] * 6]  # of φ

    @staticmethod
    def project(w):
        return w.clip(np.repeat([-1, -np.inf, 0], 3), np.repeat([1, np.inf, np.inf], 3))

    @classmethod
    def run(cls, method, count):
        """jaxgne's steps and iterates."""

        def flat(point):
            return jnp.concatenate([part.ravel() for part in jax.tree.leaves(point)])

        def record():
            game = affine(cls.Q, cls.c, -1, 1, shared=[gne.LinearInequality([1, 1, 1], 0.6)])
            path = gne.Network.from_edges([(0, 1), (1, 2)])
            run = Stepper(game, method, path, objective=lambda x: cls.bend[:3] @ x**2 / 2)
            return flat(run.steps), run.record(flat, count + 1)[1:]

        return jax.device_get(jax.jit(record)())


def test_tikhonov_follows_algorithm_1_and_stops_by_equation_18():
    p, alpha = Paper, 2.0
    method = TikhonovPFB("theory", 0.3, proximal=alpha, accuracy=0.5, dual_weight=p.theta)
    steps, found = p.run(method, 600)
    constant, sums = np.linalg.norm(p.B, 2) + 0.3 * p.bend.max() + alpha, abs(p.C).sum(axis=1)
    bound = max(constant**2 / alpha, 2 * sums.max())
    assert np.all((steps * (bound + sums) > 0.97) & (steps * (bound + sums) < 1))  # Assumption 6
    Phi = np.diag(1 / steps) - np.triu(p.C) - np.triu(p.C).T
    beta = 1 + constant**2 / min(1 / steps - sums) ** 2 - 2 * alpha / max(1 / steps + sums)
    y, center, k, wanted = np.zeros(9), np.zeros(9), 1, []
    for _ in range(600):
        push = (p.B + p.C) @ y + p.offset + 0.3 * k**-0.6 * p.bend * y + alpha * (y - center)
        primal_move = p.project(y - steps * push) - y
        new = p.project(y - steps * (push + 2 * np.tril(p.C) @ primal_move))
        if ((new - y) @ Phi @ (new - y)) ** 0.5 <= (1 - beta**0.5) * 0.5 * k**-1.2:
            center, k = new, k + 1
        wanted.append(y := new)
    assert 5 < k < 100
    assert_close(found, wanted, 1e-12)


def test_hsdm_follows_equation_20():
    p, w, wanted = Paper, np.zeros(9), []
    for k in range(1, 61):
        trial = p.project(w - 0.1 * ((p.B + p.C) @ w + p.offset))
        v = trial + 0.1 * (p.B + p.C) @ (w - trial)
        wanted.append(w := v - 0.05 * k**-0.6 * p.bend * v)
    assert_close(p.run(HSDM(0.1, weight=0.05, dual_weight=p.theta), 60)[1], wanted, 1e-13)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="must return a scalar"):
        gne.select(line(), lambda x, _: x)
    with pytest.raises(ValueError, match="FoRB cannot select"):
        gne.select(line(), entropy, FoRB())
    with pytest.raises(ValueError, match="A network or a history needs"):
        gne.select(line(), entropy, network=gne.Network.ring(2))
