"""Games from users' fields, solved with no options, against answers found without jaxgne."""

import jax
import numpy as np
import pytest

import jaxgne as gne
from fields import (
    batteries,
    crossing,
    logit,
    newsvendors,
    platoon,
    power_market,
    roads,
    water_filling,
)

from .common import assert_close, assert_solves

SEEDS = range(3)  # the draws of a game share their shapes, and so one compilation


def link_flows(network):
    sol = gne.solve(roads.game(network))
    assert sol.success, sol
    return sol.x.sum(axis=0)


def road_grid(seed=0):
    return roads.draw(seed, rows=3, columns=3, n_zones=4)


def test_two_roads():
    network = roads.two_roads()
    flows = link_flows(network)
    assert_close(flows, [0.603, 0.397], 5e-4)
    assert_close(flows, roads.answer(network))


@pytest.mark.parametrize("seed", SEEDS)
def test_road_grid(seed):
    network = road_grid(seed)
    assert_close(link_flows(network), roads.answer(network), 0.01)  # of thousands of vehicles


@pytest.mark.slow
def test_toll_gradient_though_the_origins_flows_are_not_unique():
    network = road_grid()

    def total_time(toll):
        flows = gne.solve(roads.game(roads.with_tolls(network, toll))).x.sum(axis=0)
        return roads.total_time(flows, network.links)

    differences = roads.toll_gradient(network, np.arange(len(network.ends)))
    largest = np.abs(differences).max()
    assert largest > 100
    assert_close(jax.grad(total_time)(network.links.toll), differences, 1e-4 * largest)


@pytest.mark.parametrize("seed", SEEDS)
def test_batteries(seed):
    _, grid = data = batteries.draw(seed, n_homes=12)
    powers = batteries.answer(data)
    assert_close(np.max(grid.base_load + powers.sum(axis=0)), grid.limit)
    assert_solves(gne.solve(batteries.game(data)), powers, 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_power_market(seed):
    market = power_market.draw(seed, hours=12)
    profile = power_market.answer(market)
    flows = power_market.shift_factors(market.grid) @ profile.reshape(3, 2, -1).sum(axis=1)
    assert_close(np.max(np.abs(flows).T - market.grid.rating), 0)
    assert_solves(gne.solve(power_market.game(market)), profile, 1e-5)


def test_platoon_from_the_default_start_and_from_its_last_plan():
    last = None
    for cars in platoon.drive(platoon.draw(n_cars=3, horizon=10), 12):
        plan = platoon.answer(cars)
        assert_solves(gne.solve(platoon.game(cars)), plan)
        assert_solves(last := gne.solve(platoon.game(cars), init=last), plan)
    assert_close(platoon.too_close(plan, cars).max(), 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_crossing(seed):
    """Any order of passing will do, so SLSQP starts near the answer and has to come back to it."""
    data = crossing.draw(seed, horizon=8)
    sol = gne.solve(crossing.game(data))
    assert sol.success, sol
    nearby = sol.x + np.random.default_rng(seed).normal(0, 0.01, sol.x.shape)
    assert_close(sol.x, crossing.answer(data, nearby), 1e-4)
    assert_close(crossing.too_close(sol.x, data).max(), 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_logit_pricing(seed):
    market = logit.draw(seed)
    assert_solves(gne.solve(logit.game(market)), logit.answer(market), 1e-4)


@pytest.fixture(scope="module")
def logit_verdicts():
    """For each of 1000 markets, whether it is SOLVED and whether its prices are right."""
    markets = logit.draw(count=1000)
    sols = gne.solve_batch(jax.vmap(logit.game)(markets))
    errors = np.abs(np.asarray(sols.x) - logit.answer(markets)).max(axis=1)
    return np.asarray(sols.success), errors <= 1e-4


@pytest.mark.slow
def test_nearly_all_logit_markets_are_solved(logit_verdicts):
    solved, right = logit_verdicts
    assert np.sum(solved & right) >= 990


def test_no_logit_market_is_solved_but_wrong(logit_verdicts):
    solved, right = logit_verdicts
    assert np.flatnonzero(solved & ~right).tolist() == []


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_newsvendors(seed):
    market = newsvendors.draw(seed)
    assert_solves(gne.solve(newsvendors.game(market)), newsvendors.answer(market), 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_water_filling(seed):
    channel = water_filling.draw(seed, n_links=4, n_carriers=16)
    power = water_filling.answer(channel)
    assert power.min() == 0
    assert_solves(gne.solve(water_filling.game(channel)), power, 1e-6 * power.max())
