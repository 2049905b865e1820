"""The models against outside solvers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgne as gne
from benchmarks import programs
from jaxgne.games import Cournot, ParticipationCournot, RateControl

from .common import assert_close, draw_models, games_of, member


@pytest.mark.parametrize("density", [1.0, 0.4])
def test_cournot_agrees_with_daqp(density):
    models = draw_models(Cournot, 40, density=density)
    sols = gne.solve_batch(games_of(models))
    assert sols.success.all()
    assert sols.iterations.max() <= 150
    assert bool(np.any(models.upper == 0)) == (density < 1)
    for i in range(40):
        x, prices = programs.exact_cournot(member(models, i))
        assert_close(sols.x[i], x)
        assert_close(sols.multipliers[0][i], prices)


@pytest.mark.parametrize(("method", "count"), [(gne.methods.Auto(), 12), (gne.methods.BFoRB(), 2)])
def test_participation_cournot_agrees_with_clarabel(method, count):
    models = draw_models(ParticipationCournot, count, n_firms=8, n_markets=5)
    models = dataclasses.replace(models, production_limit=models.production_limit / 4)
    sols = gne.solve_batch(games_of(models), method)
    assert sols.success.all()
    for i in range(count):
        model, x, z = member(models, i), sols.x[i], sols.expected_actions[i]
        wanted = programs.solve_clarabel(*programs.sparse_participation(model))
        assert_close(x.ravel(), wanted[: x.size])
        assert np.all(model.min_bid * z <= x + 1e-7)
        assert np.all(x <= model.production_limit[:, None] * z + 1e-7)
        assert np.all(z.sum(1) <= model.max_markets + 1e-9)
    for firm, (actions, shares) in enumerate(zip(sols.actions, sols.probabilities, strict=True)):
        assert_close(shares.sum(-1), 1, 1e-12)
        assert_close(np.einsum("gk,gkm->gm", shares, actions), sols.expected_actions[:, firm], 1e-9)
        assert np.all(actions.sum(-1) <= models.max_markets[:, firm, None])


def test_rate_control_meets_the_kkt_conditions_of_its_costs():
    models = draw_models(RateControl, 64)
    sols = gne.solve_batch(games_of(models))
    assert sols.success.all()
    assert np.all(models.routes.sum(1) >= 1)
    assert abs(models.routes.sum(1).mean() - 3) < 0.2
    assert np.all(sols.multipliers[0].max(1) > 0.01)

    def error(m, x, prices):
        def costs(x):
            delay = m.delay / (m.capacity + m.slack - m.routes @ x)
            return -m.utility * jnp.log1p(x) + x * (delay @ m.routes)

        push = jnp.diag(jax.jacfwd(costs)(x)) + prices @ m.routes
        slack = m.capacity - m.routes @ x
        return jnp.concatenate([x - jnp.clip(x - push, 0, m.upper), jnp.minimum(prices, slack)])

    assert_close(jax.jit(jax.vmap(error))(models, sols.x, sols.multipliers[0]), 0)


def test_draws_keep_to_their_ranges():
    model = ParticipationCournot.random(jax.random.key(0), n_firms=300, n_markets=4)
    assert set(np.asarray(model.max_markets)) == {1, 2, 3, 4}
    assert 1 <= model.quadratic_cost.min() < 1.2 < 7.8 < model.quadratic_cost.max() <= 8


def test_scalar_fields_are_repeated_and_bad_ones_named():
    fields = {"upper": 1, "capacity": 1, "quadratic_cost": [1, 2, 3], "linear_cost": 0.1}
    fields |= {"intercept": [2, 3], "slope": 1}
    assert Cournot(**fields).game().shape == (3, 2)
    for change, message in [
        ({"slope": [1, 1, 1]}, "slope has M = 3, but intercept has 2"),
        ({"upper": [1, 1]}, r"upper has shape \(2,\), but needs \(N, M\)"),
        ({"upper": -1}, "upper is negative"),
        ({"intercept": [2, np.nan]}, r"intercept contains NaN \(at index 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            Cournot(**fields | change)
