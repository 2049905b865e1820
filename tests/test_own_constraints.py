"""Constraints that bind only some players, and nonconvex ones. SciPy's best responses judge."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from fields import own_constraints as library
from jaxgne import Status
from jaxgne._analysis.outcome import Outcome

from .common import assert_close

GAMES = {
    "switching": lambda _: library.switching(),
    "segment": lambda _: library.segment(),
    "four points": lambda _: library.four_points(),
    "quartic": library.quartic,
    "power": lambda rng: library.power_allocation(rng, 3, 4),
    "economy": lambda rng: library.arrow_debreu(rng, 1, 2, 3, logarithmic=False),
}


def solve_from_many_starts(players, rng):
    game, size = library.game(players), sum(player.size for player in players)
    for start in [np.zeros(size), np.full(size, 0.1), np.full(size, 10.0), rng.uniform(0, 3, size)]:
        sol = gne.solve(game, init=start)
        assert sol.success
        assert library.regret(players, sol.x) < 1e-6


@pytest.mark.parametrize("name", GAMES)
def test_the_library_is_solved_from_feasible_and_infeasible_starts(name):
    rng = np.random.default_rng(0)
    solve_from_many_starts(GAMES[name](rng), rng)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(4, 20, 5), (7, 40, 12)])
def test_large_economies(sizes):
    rng = np.random.default_rng(0)
    solve_from_many_starts(library.arrow_debreu(rng, *sizes), rng)


def leader(limit, players=(0,)):
    """Both want 2. If only the first must keep the sum within the limit, the second gets its 2."""
    costs = [lambda x, _: (x[0] - 2) ** 2, lambda x, _: (x[1] - 2) ** 2]
    return gne.Game(costs, [1, 1], shared=[gne.LinearInequality([[1, 1]], [limit], players)])


@pytest.mark.slow
def test_a_constraint_prices_only_its_players_in_batches_and_derivatives():
    limits = jnp.array([1.0, 3.0, 5.0])
    sols = gne.solve_batch(jax.vmap(leader)(limits))
    assert sols.success.all()
    assert_close(sols.x, [[-1, 2], [1, 2], [2, 2]])
    assert_close(sols.multipliers[0], [[6], [2], [0]])
    assert_close(jax.jacrev(lambda limit: gne.solve(leader(limit)).x)(3.0), [1, 0])


def test_verify_frees_the_players_whom_a_constraint_does_not_bind():
    report = gne.verify(leader(3.0), np.array([1.5, 1.5]))
    assert_close(report.gaps, [0, 0.25])
    assert report.exact


def test_listing_every_player_is_the_shared_constraint():
    assert_close(gne.solve(leader(3.0, [1, 0]), gne.methods.FoRB()).x, [1.5, 1.5])


def test_aggregative_agents_can_have_constraints_of_their_own():
    limit = gne.LinearInequality(np.ones((1, 3)), [5.0], players=[1, 2])
    game = gne.AggregativeGame(lambda x, total, *_: x @ (total - 8), (3, 1), shared=[limit])
    assert_close(gne.solve(game).x[:, 0], [3, 1, 1])


def on_circle(radius):
    circle = gne.Equality(lambda x, radius: x @ x - radius**2)
    return gne.Game([lambda x, _: 3 * x[0] + 4 * x[1] - 0.1 * x @ x], [2], radius, None, [circle])


def test_the_second_order_test_follows_the_constraints_that_bind():
    """The cost is concave, and yet has a minimum on the circle. Its maximum is a KKT point too."""
    sol = gne.solve(on_circle(5.0), init=np.array([-1.0, -2.0]))
    assert sol.success and "local" in sol.message
    assert_close(sol.x, [-3, -4])
    top = sol._replace(x=-sol.x, multipliers=(jnp.array([-0.4]),))
    assert gne.solve(on_circle(5.0), init=top, max_iter=1).status == Status.NOT_CONVEX


def test_only_convex_constraints_prove_a_game_infeasible():
    def game(kind, g):
        return gne.Game([lambda x, _: x @ x], [1], None, gne.Box(-1, 3), [kind(g)])

    outside = game(gne.Inequality, lambda x, _: 4 - x @ x)  # least violated, locally, at −1
    sol = gne.solve(outside, init=np.array([-0.9]))
    assert sol.status == Status.MAX_ITER or (sol.success and np.allclose(sol.x, 2))
    rows = [gne.LinearInequality([[s, s]], [-1.0], players=[i]) for i, s in enumerate((1, -1))]
    costs = [lambda x, _: x @ x] * 2
    assert gne.solve(gne.Game(costs, [1, 1], shared=rows)).status == Status.INFEASIBLE


@pytest.mark.parametrize("game", [leader(3.0), on_circle(1.0)])
def test_what_needs_joint_convexity_is_refused_by_name(game):
    with pytest.raises(ValueError, match="FoRB needs convex constraints"):
        gne.solve(game, gne.methods.FoRB())
    with pytest.raises(ValueError, match="select needs convex constraints"):
        gne.select(game, lambda x, _: x @ x)


@pytest.mark.parametrize(
    ("players", "message"), [([2], "binds player 2"), ([], "at least one"), (0, "at least one")]
)
def test_bad_players_are_named(players, message):
    with pytest.raises(ValueError, match=message):
        leader(1.0, players)


def test_a_pure_equilibrium_restricts_only_the_players_who_are_bound():
    """Both like their last action, and the numbers of their actions may add up to 2."""
    wishes = -np.stack(np.indices((3, 3)))

    def actions(players, costs=wishes, row=(0, 1, 2, 0, 1, 2), limit=2):
        pure = gne.pure_equilibrium(
            gne.FiniteGame(costs, [gne.LinearInequality(row, limit, players)])
        )
        assert pure.success
        return pure.actions.tolist()

    assert actions([1]) == [2, 0]
    assert actions([0]) == [0, 2]
    # At the start the first has no feasible action, until the second moves for its own reasons.
    assert actions([0], row=(0, 1, 2, 2, 1, 0), limit=1) == [1, 2]


def test_an_outcome_knows_whom_a_constraint_binds():
    limits = [gne.Inequality(lambda x, _, b=b: x.prod() - b, players=[1]) for b in (2 + 1e-10, 3)]
    game = gne.Game([lambda x, _: x @ x] * 2, [1, 1], shared=limits)
    sol = types.SimpleNamespace(status=0, x=np.array([1.0, 2.0]), multipliers=np.array([[1], [0]]))
    sol._strategy = None
    found = [(limit.players, limit.binds.tolist()) for limit in Outcome(game, sol).limits()]
    assert found == [((1,), [True]), ((1,), [False])]
