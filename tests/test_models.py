"""The models against outside solvers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxgne as gne
from jaxgne.games import (
    Affine,
    Cournot,
    EVCharging,
    ParticipationCournot,
    RateControl,
    TaskAllocation,
)
from tools import programs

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
@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("scenario", ["heterogeneous", "homogeneous"])
def test_affine_ev_charging_agrees_with_clarabel_and_the_limit_binds(scenario):
    model = EVCharging.random(jax.random.key(0), n_vehicles=40, scenario=scenario)
    sol = gne.solve(model.game())
    assert sol.success
    assert_close(sol.x.ravel(), programs.solve_clarabel(*programs.sparse_ev(model))[: sol.x.size])
    assert sol.multipliers[0][3] > 0.1


@pytest.mark.slow
def test_power_law_ev_charging_is_a_wardrop_equilibrium():
    m = EVCharging.random(jax.random.key(0), n_vehicles=40, scenario="power-law")
    sol = gne.solve(m.game())
    assert sol.success
    assert sol.multipliers[0][3] > 0.01
    assert_close(sol.x.mean(0)[3], 0.55)
    price = 0.15 * ((m.base_demand + sol.x.mean(0)) / 12) ** 1.5 + sol.multipliers[0]
    for x, upper, energy, linear in zip(sol.x, m.upper, m.energy, m.linear_cost, strict=True):
        best = optimize.linprog(
            linear + price, -np.ones((1, 24)), [-energy], bounds=np.c_[0 * x, upper]
        )
        assert_close([x @ (linear + price), x.sum()], [best.fun, energy])


@pytest.mark.parametrize("kinked", [False, True])
@pytest.mark.slow
def test_task_allocation_meets_its_optimality_conditions(kinked):
    m = TaskAllocation.random(jax.random.key(0))
    if kinked:  # the pieces now cross at 0.2, with slopes that differ by 4
        m = dataclasses.replace(m, quadratic_cost=20.0, discount=4 - m.linear_cost)
    proximal = gne.methods.Relaxed(gne.methods.ProximalADMM(), 1.1)
    for sol in (gne.solve(m.game()), gne.solve(m.game(), proximal, network=gne.Network.ring(14))):
        assert sol.success
        x = np.asarray(sol.x)
        work = np.einsum("itk,ik->it", m.allocation, x)
        assert_close(work.sum(0), m.demand)
        price = (
            sol.multipliers[0]
            - m.reward
            + m.reward_decay * (np.log1p(m.demand) + work / (1 + m.demand))
        )
        push = np.einsum("itk,it->ik", m.allocation, price) + 2 * np.einsum(
            "ikl,il->ik", m.friction, x
        )
        push += 2 * (np.sum(m.mix * x, 1) - m.target)[:, None] * m.mix
        kink, curved = (
            (m.discount + m.linear_cost) / m.quadratic_cost,
            2 * m.quadratic_cost * x - m.discount,
        )
        least = np.where(x > kink + 1e-6, curved, m.linear_cost)
        most = np.where(x < kink - 1e-6, m.linear_cost, curved)
        assert_close(x, np.clip(x - push - np.clip(-push, least, most), 0, m.upper))
        assert np.any(abs(x - kink) < 1e-6) == kinked


def test_a_random_affine_game_is_monotone_with_a_continuum_of_equilibria():
    m = Affine.random(jax.random.key(0))
    assert np.linalg.eigvalsh(m.Q + m.Q.T).min() > -1e-12
    one, other = (gne.solve(m.game(), init=start) for start in (-0.1, 0.3))
    assert one.success & other.success
    assert abs(one.x - other.x).max() > 0.05
    assert_close(one.multipliers[0], other.multipliers[0])
    assert (one.multipliers[0] > 0.05).tolist() == [True, False, True, False, True]
