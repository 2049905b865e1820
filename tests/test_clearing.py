"""Newton's method on the totals of affine aggregative games, against an active-set QP solver."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxgne as gne
from jaxgne import Status
from jaxgne._solve.sensitivity import Sensitivity

from .common import assert_close, assert_solves, member

AGENTS, MARKETS = 9, 5
FEW = 20  # iterations; splitting alone needs more on all of these games
LIMITS = {
    "none": lambda p: [],
    "upper": lambda p: [gne.Capacity(p["most"])],
    "range": lambda p: [gne.Capacity(p["most"], lower=p["least"])],
    "equal": lambda p: [gne.Capacity(equal=p["least"])],
}


def cost(x, total, agent, slopes):
    return agent["curve"] @ x**2 / 2 + agent["linear"] @ x + x @ slopes @ total * agent["size"]


def contribution(x, agent):
    return agent["size"] * x


def draw(seed, leak=0.0):
    """``leak`` lets one market's total move the other markets' prices."""
    rng, shape = np.random.default_rng(seed), (AGENTS, MARKETS)
    agents = {
        "curve": 10 ** rng.uniform(-1, 1, shape),
        "linear": rng.uniform(-9, 1, shape) + rng.uniform(-4, 6, MARKETS),
        "size": rng.uniform(0.5, 1.5, AGENTS),
    }
    slopes, least = np.diag(rng.uniform(0.2, 1, MARKETS)) + leak, rng.uniform(2, 3, MARKETS)
    upper, budget = rng.uniform(0.8, 2, shape), rng.uniform(2.2, 3, AGENTS)
    limits = {"least": least, "most": least + 1.5, "upper": upper, "budget": budget}
    return {"agents": agents, "slopes": slopes, **limits}


def game(p, limits="range", budget=False, **options):
    local = gne.Budget(0, p["upper"], max_total=p["budget"]) if budget else gne.Box(0, p["upper"])
    return gne.AggregativeGame(
        cost,
        (AGENTS, MARKETS),
        agents=p["agents"],
        params=p["slopes"],
        local=local,
        shared=LIMITS[limits](p),
        contribution=contribution,
        **options,
    )


def exact(p, limits="range", budget=False, wardrop=False, weights=1.0):
    """The decisions and the capacity prices, from the game's matrix written out."""
    size, count = p["agents"]["size"], AGENTS * MARKETS
    coupling = np.outer(size, size) + (not wardrop) * np.diag(size**2)
    scale = np.repeat(weights * np.ones(AGENTS), MARKETS)
    J = scale[:, None] * (np.diag(p["agents"]["curve"].ravel()) + np.kron(coupling, p["slopes"]))
    rows = np.vstack([np.kron(size, np.eye(MARKETS)), np.kron(np.eye(AGENTS), np.ones(MARKETS))])
    far = np.full(MARKETS, 1e30)
    least = p["least"] if limits in ("range", "equal") else -far
    most = {"none": far, "equal": p["least"]}.get(limits, p["most"])
    upper = np.r_[p["upper"].ravel(), most, p["budget"] if budget else np.full(AGENTS, 1e30)]
    lower = np.r_[np.zeros(count), least, np.full(AGENTS, -1e30)]
    q = scale * p["agents"]["linear"].ravel()
    x, _, flag, info = daqp.solve(
        J, q, rows, upper, lower, primal_tol=1e-12, is_avi=np.ndim(weights) > 0
    )
    assert flag == 1
    return x.reshape(AGENTS, MARKETS), info["lam"][count : count + MARKETS]


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ("none", {"wardrop": True}),
        ("upper", {"weights": np.linspace(0.8, 1.2, AGENTS)}),
        ("equal", {}),
        ("range", {"budget": True}),
        ("none", {"budget": True}),
    ],
)
def test_the_markets_clear_in_a_few_steps(limits, options):
    data = [draw(seed) for seed in range(40)]
    sols = gne.solve_batch([game(p, limits, **options) for p in data])
    x, prices = zip(*(exact(p, limits, **options) for p in data), strict=True)
    assert_solves(sols, x)
    assert np.median(sols.iterations) < FEW
    if limits != "none":
        assert_close(sols.multipliers[0], prices)


@pytest.mark.slow
def test_games_that_do_not_clear_go_on_in_a_batch_as_alone():
    data = [draw(0), draw(1, leak=0.05), draw(2) | {"least": np.full(MARKETS, 99.0)}, draw(3)]
    data[2]["most"] = data[2]["least"] + 1
    data[3]["agents"]["curve"][0] = -50.0
    games = [game(p) for p in data]
    sols = gne.solve_batch(games, tol=1e-12, max_iter=3000)
    assert sols.status[:3].tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    assert_close(sols.x[:2], [exact(p)[0] for p in data[:2]])
    # The totals take a few steps on the first. They refuse the second, whose markets leak, and so
    # leave all of it to the interior point.
    interior = gne.solve(games[1], gne.methods.InteriorPoint(), tol=1e-12)
    assert sols.iterations[0] <= 6 and sols.iterations[1] == interior.iterations
    for index, each in enumerate(games):
        alone = gne.solve(each, tol=1e-12, max_iter=3000)
        assert alone.status == sols.status[index]
        if alone.success:
            assert_close(alone.x, sols.x[index], 1e-9)


@pytest.mark.slow
def test_warm_starts_limits_and_histories_count_its_steps():
    p = draw(0)
    sol = gne.solve(game(p), history=lambda x: x, max_iter=50)
    assert_solves(sol, exact(p)[0])
    assert len(sol.history.residual) == sol.iterations + 1
    assert_close(sol.history.values[-1], sol.x, 1e-14)
    short = gne.solve(game(p), max_iter=1)
    assert (short.status, short.iterations) == (Status.MAX_ITER, 1)
    assert gne.solve(game(p), init=sol).iterations == 0
    near = p | {"most": p["most"] + 1e-4}
    again = gne.solve(game(near), init=sol)
    assert_solves(again, exact(near)[0])
    assert again.iterations <= 2


def test_float32_clears_too():
    data = [draw(seed) for seed in range(20)]
    with jax.enable_x64(False):
        sols = gne.solve_batch([game(p, budget=True) for p in data])
    assert sols.x.dtype == np.float32
    assert_solves(sols, [exact(p, budget=True)[0] for p in data], 1e-3)


@pytest.mark.parametrize("limits", ["range", "none"])
@pytest.mark.slow
def test_derivatives_match_differences_whether_or_not_the_markets_are_apart(limits):
    """The direction makes the markets leak, which the closed-form inverse knows nothing of."""
    data = jax.tree.map(lambda *leaves: np.stack(leaves), draw(0), draw(1, leak=0.05))
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape[1:]), data)
    direction["slopes"] += direction["slopes"].T

    def x(p):
        return gne.solve(game(p, limits)).x

    forward = jax.jit(jax.vmap(lambda p: jax.jvp(x, (p,), (direction,))[1]))(data)
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: jnp.sum(x(p) ** 2))))(data)
    for index in range(2):
        p = member(data, index)
        high, low = (
            exact(jax.tree.map(lambda a, d, h=h: a + h * d, p, direction), limits)[0]
            for h in (1e-6, -1e-6)
        )
        assert_close(forward[index], (high - low) / 2e-6)
        along = sum(jax.tree.leaves(jax.tree.map(np.vdot, member(slopes, index), direction)))
        assert_close(along, np.sum(high**2 - low**2) / 2e-6)


def test_costs_that_tie_an_agents_markets_together_clear_too():
    rng, agents, size = np.random.default_rng(0), 5, 3
    roots, linear = rng.normal(size=(agents, size, size)), rng.uniform(-9, 1, (agents, size))
    blocks, limit = roots @ roots.mT + np.eye(size), np.array([2.0, 3.0, 50.0])

    def tied(x, total, agent, _):
        return x @ (agent[0] @ x / 2 + agent[1] + 0.2 * total)

    game = gne.AggregativeGame(
        tied, linear.shape, (blocks, linear), None, gne.Box(0, 1.5), [gne.Capacity(limit)]
    )
    sums = np.tile(np.eye(size), agents)
    H = block_diag(*blocks) + 0.2 * (np.eye(linear.size) + sums.T @ sums)
    upper, lower = np.r_[np.full(linear.size, 1.5), limit], np.zeros(linear.size + size)
    sol = gne.solve(game)
    assert_solves(sol, daqp.solve(H, linear.ravel(), sums, upper, lower)[0].reshape(linear.shape))
    assert sol.iterations <= 6


def counted_derivatives(monkeypatch):
    """A list that gains an entry whenever the general linear system is solved."""
    calls, solve = [], Sensitivity._refined

    def counted(*arguments):
        jax.debug.callback(lambda: calls.append(1))
        return solve(*arguments)

    jax.clear_caches()
    monkeypatch.setattr(Sensitivity, "_refined", counted)
    return calls


@pytest.mark.parametrize(
    ("limits", "budget"),
    [
        ("range", True),
        pytest.param("range", False, marks=pytest.mark.slow),
        pytest.param("none", True, marks=pytest.mark.slow),
        pytest.param("equal", False, marks=pytest.mark.slow),
    ],
)
def test_the_derivative_on_the_totals_agrees_with_differences(limits, budget, monkeypatch):
    """The direction also moves the slopes between markets, which the solver takes to be 0."""
    general, random = counted_derivatives(monkeypatch), np.random.default_rng(0)
    weights = random.normal(size=(AGENTS, MARKETS))

    def loss(p):
        sol = gne.solve(game(p, limits, budget, wardrop=not budget), tol=1e-12)
        return jnp.sum(weights * sol.x**2) + sum(prices.sum() for prices in sol.multipliers)

    for seed in range(4):
        p = draw(seed)
        move = jax.tree.map(lambda leaf: 1e-6 * random.normal(size=leaf.shape), p)
        ends = [loss(jax.tree.map(sign, p, move)) for sign in (np.add, np.subtract)]
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.grad(loss)(p), move)))
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2, rtol=1e-5)
    assert not general


@pytest.mark.slow
def test_a_tie_on_the_totals_goes_to_the_general_rule(monkeypatch):
    """Three firms each sell min(p² / 32, 2), so that the bound is just met at p = 8."""
    general = counted_derivatives(monkeypatch)

    def sales(price):
        market = gne.AggregativeGame(
            lambda x, total, _, p: x @ (total - p**2 / 8), (3, 1), None, price, gne.Box(0, 2)
        )
        return gne.solve(market).x[0, 0]

    assert_close([jax.grad(sales)(6.0), jax.hessian(sales)(6.0)], [6 / 16, 1 / 16])
    assert not general
    assert jax.grad(sales)(8.0) == 0
    assert general
