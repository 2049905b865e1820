"""Each rule for a status, on points that are chosen by hand. No solver runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from jaxgne import Status
from jaxgne._jax.backend import Host
from jaxgne._kkt.forms import Form
from jaxgne._kkt.model import Linearisation
from jaxgne._termination.accuracy import newton_step
from jaxgne._termination.certify import Candidate, certify
from jaxgne._termination.optimality import examine
from jaxgne._termination.residual import Sizes

from .common import affine, assert_close, duel, problem_of

TOL = np.float64(1e-9)


@np.errstate(all="ignore")
def verdict_at(game, omega, estimator=newton_step, **trouble):
    """The status at ω = (x, multipliers), and what the first-order tests have found."""
    problem = problem_of(game).run_by(Host(quick=True))
    linearisation = Linearisation(problem, Form.DENSE)
    model = linearisation.exactly_at(np.array(omega, float))
    found = examine(linearisation, model, Sizes.of(problem, model, TOL), TOL, estimator)
    return Status(int(certify(problem, Candidate(found, **trouble), TOL).status)), found


def alone(cost, lower=None, upper=None):
    return gne.Game([lambda x, _: cost(x[0])], [1], None, gne.Box(lower, upper))


def test_the_kkt_point_passes_and_its_neighbours_do_not():
    assert verdict_at(duel(), [0.5, 0.5, 2.5])[0] == Status.SOLVED
    for omega in ([0.5, 0.5, 2.5 + 1e-7], [0.5 + 1e-8, 0.5, 2.5], [1, 1, 0], [0.5, 0.5, -2.5]):
        assert verdict_at(duel(), omega)[0] == Status.MAX_ITER


def test_units_reach_the_residual_only_through_the_terms_of_weight_theta():
    _, plain = verdict_at(duel(), [0.5, 0.5, 2.6])
    other = duel(
        A=((1e-6, 1e3),), upper=np.array([1e6, 1e-3]), unit=np.array([1e6, 1e-3]), cost=1e9
    )
    _, scaled = verdict_at(other, [0.5e6, 0.5e-3, 2.6e9])
    assert plain.residual == pytest.approx(0.1 / (3 + 1e-3 * 4.1), rel=1e-6)  # of the second player
    assert 0.1 / (3 + 1e-3 * 4.1) * 0.999 < scaled.residual < 0.1 / 3


def test_a_cost_that_falls_beside_a_tie_or_beyond_an_underflow_fails():
    tie = alone(lambda x: x**2 + 0.5 * x - jnp.clip(x, 0, 5))
    tail = alone(lambda x: -jnp.exp(-((x - 3) ** 2)), 0)
    for game, x, minimum in ((tie, 0.0, 0.25), (tail, 80.0, 3.0)):
        status, found = verdict_at(game, [x])
        assert status == Status.MAX_ITER and found.residual == 0 and found.descends
        assert verdict_at(game, [minimum])[0] == Status.SOLVED


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12])
def test_a_small_residual_that_hides_a_large_error_fails(weight):
    def gradient(x, weight):
        return x - np.array([1.0, 2.0]) + weight * (x.sum() - 3)

    game, wrong = gne.Game.from_pseudogradient(gradient, [1, 1], weight), [1.001, 1.999]
    status, found = verdict_at(game, wrong)
    assert found.residual <= TOL and status == Status.MAX_ITER
    assert_close(found.better, [1, 2], 6e-4)
    assert (
        verdict_at(game, wrong, estimator=None)[0] == verdict_at(game, [1, 2])[0] == Status.SOLVED
    )


def test_any_point_of_a_continuum_passes():
    game = affine(np.ones((2, 2)), [-1, -1])
    assert all(verdict_at(game, [t, 1 - t])[0] == Status.SOLVED for t in (0.1, 1 / 3, -7.7))


def test_multipliers_whose_rounding_hides_the_costs_fail():
    game = affine([[1]], [-3], shared=[gne.LinearInequality([[1], [-1]], [1, -1])])
    assert verdict_at(game, [1, 3, 1])[0] == Status.SOLVED
    assert verdict_at(game, [1, 1e15 + 2, 1e15])[0] == Status.MAX_ITER


def test_a_maximum_is_not_convex():
    assert verdict_at(alone(lambda x: -((x - 1) ** 2)), [1])[0] == Status.NOT_CONVEX


def test_trouble_outranks_the_residual():
    for name, status in [
        ("conflict", Status.INFEASIBLE),
        ("escaped", Status.DIVERGED),
        ("broke_down", Status.NON_FINITE),
    ]:
        assert verdict_at(duel(), [0.5, 0.5, 2.5], **{name: np.True_})[0] == status
    assert verdict_at(duel(), [np.nan, 0.5, 2.5])[0] == Status.NON_FINITE
    crossed = jax.jit(lambda upper: duel(upper=upper))(-1.0)
    assert verdict_at(crossed, [0, 0, 0])[0] == Status.INFEASIBLE


@pytest.mark.parametrize(("sign", "status"), [(1, Status.SOLVED), (-1, Status.NOT_CONVEX)])
def test_unroll_has_the_same_rules(sign, status):
    game = gne.Game([lambda x, sign: sign * x[0] ** 2], [1], float(sign), gne.Box(-1, 1))
    assert gne.unroll(game, gne.methods.FoRB(), 10).status == status


@pytest.mark.parametrize("valley", [jnp.square, jnp.cosh])
@pytest.mark.parametrize("tol", [1e-9, 1e-6, 1e-4])
def test_a_slope_along_a_flat_valley_is_no_equilibrium_however_far_it_leads(valley, tol):
    costs = [lambda x, p: valley(x.sum() - 1) + p * x[0], lambda x, _: valley(x.sum() - 1)]
    assert gne.solve(gne.Game(costs, [1, 1], 0.0), tol=tol).success
    assert gne.solve(gne.Game(costs, [1, 1], 1.0), tol=tol).status == gne.Status.DIVERGED
    for slope in (1e-1, 1e-2, 1e-3):
        assert not gne.solve(gne.Game(costs, [1, 1], slope), tol=tol).success
