"""Which solvers a game gets, and what ``verbose=True`` prints of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from fields import batteries
from jaxgne._kkt.forms import Form
from jaxgne._solve.plan import Solver, plan
from jaxgne._solve.request import as_request
from jaxgne.methods import FoRB, InteriorPoint

from .common import affine, assert_solves, duel

TOTALS, SPLITTING, INTERIOR = Solver


def plan_of(game, method=None, warm=False, platform="cpu", **options):
    game, _, options = as_request(game, method, None, 100, None, **options)
    return plan(game, options, platform, warm)


def solvers(*arguments, **options):
    return [stage.solver for stage in plan_of(*arguments, **options).stages]


def chain(mix):
    return gne.Game.from_pseudogradient(lambda x, _: 3 * x + mix(x) - 1, [20_000])


def market(n_firms):
    return gne.AggregativeGame(lambda x, total, *_: x @ (x + total - 9), (n_firms, 2))


def test_the_solvers_follow_the_structure():
    assert solvers(duel()) == [INTERIOR]
    assert solvers(market(3)) == [TOTALS, INTERIOR]
    assert solvers(market(50)) == [TOTALS, SPLITTING, INTERIOR]
    large = affine(np.eye(80), np.ones(80))
    assert solvers(large) == [SPLITTING, INTERIOR]
    assert solvers(large, warm=True) == [INTERIOR]
    assert solvers(gne.Game.from_pseudogradient(lambda x, _: x**3, [80])) == [INTERIOR]


def test_a_method_a_network_or_a_prox_leaves_one_solver():
    prox = gne.Game([lambda x, _: x @ x], [2], nonsmooth=gne.Prox(lambda v, step, _: v))
    assert solvers(market(3), InteriorPoint()) == [INTERIOR]
    assert solvers(market(3), FoRB()) == solvers(prox) == [SPLITTING]
    assert solvers(duel(), network=gne.Network.ring(2)) == [SPLITTING]


def test_the_form_follows_the_structure():
    def dense_mix(x):
        return jnp.cos(jnp.sort(x)) @ x * jnp.linalg.solve(jnp.eye(2), x[:2])[0]

    many_rows = affine(
        np.eye(10), np.ones(10), shared=[gne.LinearInequality(np.ones((200, 10)), 1)]
    )
    for game, form in [
        (duel(), Form.DENSE),
        (many_rows, Form.CONDENSED),
        (batteries.game(batteries.draw(0, 50)), Form.AGENTS),
        (chain(lambda x: jnp.roll(x, 1)), Form.SPARSE),
        (chain(dense_mix), Form.MATRIX_FREE),
    ]:
        last = plan_of(game).stages[-1]
        assert (last.form, last.resumes) == (form, form is Form.MATRIX_FREE)


def test_presolve_has_a_fallback_unless_a_history_turns_it_off():
    game = gne.games.ParticipationCournot.random(jax.random.key(0)).game()
    *presolved, last = plan_of(game).stages
    assert all(stage.presolves for stage in presolved) and last.is_fallback and not last.presolves
    assert not any(s.presolves or s.is_fallback for s in plan_of(game, history=True).stages)


def test_the_platform_changes_no_solver():
    assert plan_of(market(50), platform="cuda").stages == plan_of(market(50)).stages


def rows_of(text):
    """The iteration and the residual on each line of the log."""
    rows = [line.split() for line in text.splitlines()]
    return np.array([row[:2] for row in rows if row[0].isdigit()], float).T


@pytest.mark.parametrize(("method", "name"), [(None, "Jacobian: dense"), (FoRB(), "1. splitting")])
def test_verbose_prints_the_plan_and_each_iteration(method, name, capsys):
    sol = gne.solve(duel(), method, verbose=True)
    text = capsys.readouterr().out
    numbers, residuals = rows_of(text)
    assert text.startswith("Plan for 2 decisions and 1 multiplier,") and name in text
    assert numbers.tolist() == list(range(sol.iterations + 1)) and text.endswith("SOLVED\n")
    assert residuals[0] > 1e-3 and residuals[-1] == pytest.approx(float(sol.residual), rel=1e-2)
    assert_solves(sol, [0.5, 0.5])
    assert sol.history is None and sol.iterations == gne.solve(duel(), method).iterations
    assert not capsys.readouterr().out


def test_a_traced_call_prints_only_the_plan(capsys):
    jax.eval_shape(lambda limit: gne.solve(duel(limit), verbose=True), 1.0)
    assert len(capsys.readouterr().out.splitlines()) == 2
    with pytest.raises(TypeError, match="verbose must be True or False"):
        gne.solve(duel(), verbose="yes")
