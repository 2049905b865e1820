"""Each method against its formula, and on the games that it claims."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne.methods import BFoRB, FoRB, PreconditionedFoRB
from tools import programs

from .common import affine, assert_close, assert_solves, duel, matrix_game


@pytest.mark.slow
@pytest.mark.parametrize("kind", [FoRB, PreconditionedFoRB])
@pytest.mark.parametrize("steps", ["auto", "theory"])
def test_methods_need_no_steps_from_the_user(kind, steps):
    method = kind(steps)
    sol = gne.solve(duel(), method)
    assert_solves(sol, [0.5, 0.5])
    assert sol.iterations < 600
    sol = gne.solve(affine([[0, 1], [-1, 0]], [1, 2]), method)
    assert_solves(sol, [2, -1])
    assert sol.iterations < 600


@pytest.mark.slow
def test_automatic_steps_cope_with_a_nonlinear_game_and_prove_infeasibility():
    model = gne.games.RateControl.random(jax.random.key(0))
    assert_solves(gne.solve(model.game(), FoRB()), gne.solve(model.game()).x, 1e-5)
    sol = gne.solve(duel(-1.0), FoRB())
    assert sol.status == gne.Status.INFEASIBLE
    assert sol.iterations < 1000


@pytest.mark.slow
def test_bforb_solves_matching_pennies_from_a_skewed_start():
    sol = gne.solve(matrix_game([[1, -1], [-1, 1]]), BFoRB(), init=[0.9, 0.1, 0.2, 0.8])
    assert_solves(sol, 0.5)
    assert 0 < sol.iterations < 1000


@pytest.mark.slow
def test_bforb_reaches_the_boundary_of_the_simplex():
    sol = gne.solve(matrix_game([[1, -1], [-1, 1], [5, 5]]), BFoRB(), tol=1e-12)
    assert_solves(sol, [0.5, 0.5, 0, 0.5, 0.5], 1e-10)


def test_preconditioned_forb_follows_its_formula():
    J, q, A = np.array([[2, 1], [-1, 2]]), np.array([-4, -3]), np.ones((1, 2))
    x, prices, rows = np.zeros(2), np.zeros(1), []
    earlier = q
    for _ in range(20):
        gradient = J @ x + q
        new = np.clip(x - np.array([0.1, 0.12]) * (2 * gradient - earlier + prices @ A), 0, 1)
        x, prices, earlier = new, np.maximum(prices + 0.4 * (A @ (2 * new - x) - 1), 0), gradient
        rows.append(x)
    method = PreconditionedFoRB({"x": [0.1, 0.12], "multipliers": 0.4})
    sol = gne.solve(duel(), method, max_iter=20, history=lambda x: x)
    assert_close(sol.history.values[1:], rows, 1e-14)
    assert_close(sol.multipliers[0], prices, 1e-14)


def paper_bforb(actions, p, gamma, zeta, count):
    """Equations (17) to (20) of Ananduta and Grammatico (2022), agent by agent."""
    agents = range(len(actions))
    G = [np.stack([0.2 * a, -(a**2)]) for a in actions]
    x = [np.full(len(a), 1 / len(a)) for a in actions]
    y, mu, lam, old = np.zeros(len(actions)), [np.zeros(2) for _ in agents], 0.0, None
    for _ in range(count):
        means = np.array([actions[i] @ x[i] for i in agents])
        own = [p["fee"][i] * actions[i] ** 2 + actions[i] * (p["M"][i] @ means) for i in agents]
        now = (
            [own[i] + G[i].T @ mu[i] + 0.1 * actions[i] * lam for i in agents],
            [3 * y[i] + y.sum() - 4 + mu[i][1] - mu[i][0] + 2 * y[i] * lam for i in agents],
            [-(G[i] @ x[i] + np.array([-y[i], y[i]])) for i in agents],
            0.8 - np.sum(0.1 * means + y**2),
        )
        old = old or now
        push = jax.tree.map(lambda a, b: 2 * a - b, now, old)
        x = [x[i] * np.exp(-gamma[i] * push[0][i]) for i in agents]
        x = [weights / weights.sum() for weights in x]
        y = np.array([np.clip(y[i] - gamma[i] * push[1][i], 0, 0.6) for i in agents])
        mu = [np.maximum(mu[i] - gamma[i] * push[2][i], 0) for i in agents]
        lam, old = max(lam - zeta * push[3], 0), now
    return x, y, mu, lam


@pytest.mark.slow
def test_bforb_iterates_are_the_papers():
    actions = [np.array([0.0, 1]), np.array([0.0, 1, 2]), np.array([0.0, 1, 2, 3])]
    p = {"fee": np.array([0.3, 0.2, 0.1]), "M": np.array([[0, 1, -2], [-1, 0, 1], [2, -1, 0]]) / 5}
    gamma, zeta = np.array([0.03, 0.04, 0.05]), 0.06
    game = gne.MixedGame(
        actions,
        gne.AggregativeGame(
            lambda y, total, *_: y @ (y + total - 4), (3, 1), p["fee"], local=gne.Box(0, 0.6)
        ),
        action_cost=lambda a, fee, _: fee * a**2,
        interaction=p["M"],
        local=lambda a, y, *_: jnp.stack([0.2 * a - y[0], y[0] - a**2]),
        contribution=lambda a, y, _: 0.1 * a + y[0] ** 2,
        shared=[gne.Capacity(0.8)],
    )
    method = BFoRB({"strategies": gamma, "x": gamma, "private": gamma, "multipliers": zeta})
    for count in (1, 2, 17, 400):
        sol = gne.solve(game, method, max_iter=count)
        x, y, mu, lam = paper_bforb(actions, p, gamma, zeta, count)
        assert sol.iterations == count
        assert_close(np.concatenate(sol.probabilities), np.concatenate(x), 1e-12)
        assert_close(sol.x[:, 0], y, 1e-12)
        assert_close(sol._private[0], mu, 1e-12)
        assert_close(sol.multipliers[0], lam, 1e-12)
    assert lam > 0
    assert np.max(mu) > 0


@pytest.mark.slow
def test_switches_and_listed_actions_give_the_same_iterates():
    model = gne.games.ParticipationCournot.random(jax.random.key(1), n_firms=4, n_markets=4)
    compact = model.game()
    settings = np.array(list(itertools.product([0, 1], repeat=4)))
    actions = [settings[settings.sum(1) <= k] for k in model.max_markets]
    listed = gne.MixedGame(
        actions,
        compact.continuous,
        local=compact.local,
        agents=compact.agents,
        params=compact.params,
    )
    one, other = (gne.solve(game, BFoRB(0.02), max_iter=300) for game in (compact, listed))
    assert_close(one.expected_actions, other.expected_actions, 1e-12)
    assert_close(one.x, other.x, 1e-12)
    wanted = programs.solve_clarabel(*programs.sparse_participation(model))[:16].reshape(4, 4)
    assert_solves(gne.solve(listed, BFoRB()), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BFoRB, FoRB])
def test_a_lifted_game_is_solved_to_many_digits_in_few_steps(kind):
    game = gne.games.FlowControl.random(jax.random.key(0), 10, 6).game()
    sol = gne.solve(game, kind(), tol=1e-10, max_iter=15_000)
    assert sol.success
    assert max(np.count_nonzero(p > 1e-20) for p in sol.probabilities) <= 2


def congestion(key):
    tolls, slopes = jax.random.split(key)
    data = jax.random.uniform(tolls, (6, 20)), jax.random.uniform(slopes, (20,), minval=0.5)
    return gne.AggregativeGame(
        lambda x, total, toll, slope: x @ (toll + slope * total),
        (6, 20),
        *data,
        gne.Simplex(),
        [gne.Capacity(0.4)],
    )


def zero_sum(key):
    return matrix_game(jax.random.normal(key, (6, 9)))


def participation(key):
    return gne.games.ParticipationCournot.random(key, 6, 5).game()


@pytest.mark.slow
@pytest.mark.parametrize("sample", [congestion, zero_sum, participation])
def test_bforb_solves_what_forb_solves_in_at_most_twice_the_iterations(sample):
    games = jax.vmap(sample)(jax.random.split(jax.random.key(0), 40))
    plain, bregman = (gne.solve_batch(games, kind(), tol=1e-8) for kind in (FoRB, BFoRB))
    assert plain.success.all()
    assert_solves(bregman, plain.x, 1e-4)
    assert bregman.iterations.sum() <= 2 * plain.iterations.sum()
    assert np.quantile(bregman.iterations / plain.iterations, 0.9) <= 2


def test_the_fermi_dirac_step_is_that_of_the_papers_remark():
    """On [0, 1] the step takes z to z·e^−v / (1 − z + z·e^−v), for v = γ(2Fz − Fz⁻)."""
    J, q = np.array([[1.0, 2.0], [-2.0, 1.0]]), np.array([-1.5, 0.3])
    z = start = np.array([0.2, 0.7])
    earlier = J @ z + q
    for _ in range(20):
        odds = z * np.exp(-0.3 * (2 * (J @ z + q) - earlier))
        z, earlier = odds / (1 - z + odds), J @ z + q
    found = gne.unroll(affine(J, q, 0, 1), BFoRB(0.3, boxes="fermi-dirac"), 20, init=start)
    assert_close(found.x, z, 1e-13)
    with pytest.raises(ValueError, match='"euclidean" or "fermi-dirac"'):
        BFoRB(boxes="entropy")


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["auto", "theory"])
def test_the_fermi_dirac_map_takes_wide_open_and_closed_ranges(steps):
    lower, upper = np.array([0, -50, 0, 2, 0]), np.array([1, 900, np.inf, 2, 3])
    game = affine(np.eye(5), [-2, -7, -4, 0, 1], lower, upper)
    sol = gne.solve(game, BFoRB(steps, boxes="fermi-dirac"))
    assert_solves(sol, [1, 7, 4, 2, 0])
