"""The three mixed-integer models, a user's version of one, and task allocation, on one core.

The peers get each game's potential, without its switches.
"""

from tools.harness import describe, peak_mib, pin_to_one_core, result

pin_to_one_core()

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne
from jaxgne.games import DemandSide, FlowControl, ParticipationCournot, TaskAllocation
from tools import cones, programs
from tools.qp_solvers import sparse_peers, with_cones
from tools.racing import draw, members, race, timed_ready, with_jaxgne


def large_game():
    model = ParticipationCournot.random(jax.random.key(0), n_firms=50, n_markets=100)
    for method, most in ((gne.methods.Auto(), 100_000), (gne.methods.BFoRB(), 100)):
        gne.solve(model.game(), method, max_iter=most)
        sol, seconds = timed_ready(lambda m=method, k=most: gne.solve(model.game(), m, max_iter=k))
        print(f"50 firms, 100 markets, {type(method).__name__}: {sol}, {seconds:.2f} s")
    result("Participation Cournot, 50 firms, 100 markets", "under 1 GiB", f"{peak_mib():.0f} MiB")


def against_qp(work, target, games, problems, size, unit=1):
    (ours, compiling), peers = with_jaxgne(games, unit, copies=80), sparse_peers(problems, size)
    race(work, target, {"jaxgne": ours, **peers}, peers["PIQP"](1e-13)[0], compiling)


def participation():
    models, games = draw(ParticipationCournot, 128)
    problems = list(map(programs.reduced_participation, members(models)))
    against_qp("Participation Cournot, 20 × 9", 8, games, problems, 20 * 9)


def with_fees(m, fees):
    """As a user might write it, with the firms' data in a dict and a fee for each market."""

    def profit_lost(sales, total, firm, market):
        price = market["intercept"] - market["slope"] * total
        return firm["quadratic"] * sales @ sales + (firm["linear"] - price) @ sales

    def bids(entered, sales, firm, market):
        return jnp.concatenate([sales - firm["limit"] * entered, market["bid"] * entered - sales])

    firms = {"quadratic": m.quadratic_cost, "linear": m.linear_cost, "limit": m.production_limit}
    market = {"intercept": m.intercept, "slope": m.slope, "bid": m.min_bid, "fee": fees}
    budget, shared = gne.Budget(0, max_total=m.production_limit), [gne.Capacity(m.capacity)]
    sales = gne.AggregativeGame(profit_lost, m.linear_cost.shape, firms, market, budget, shared)
    switches = gne.Switches(sales.shape, at_most=m.max_markets)
    return gne.MixedGame(switches, sales, local=bids, action_cost=lambda a, _, p: p["fee"] @ a)


def fees():
    models, _ = draw(ParticipationCournot, 128)
    fees = np.random.default_rng(0).uniform(0.1, 1, models.min_bid.shape)
    problems = list(map(programs.reduced_participation, members(models), fees))
    games = jax.vmap(with_fees)(models, fees)
    against_qp("A user's version, with entry fees", 8, games, problems, 20 * 9)


def demand_side():
    models, games = draw(DemandSide, 128)
    problems = list(map(programs.reduced_demand_side, members(models)))
    against_qp("Demand side, 10 households", 5, games, problems, 10 * 24, unit=1e3)


def flow_control():
    models, games = draw(FlowControl, 16)
    (ours, compiling), sols = with_jaxgne(games, copies=8), gne.solve_batch(games, tol=1e-12)
    truth, models = np.asarray(sols.x)[..., 0], members(models)
    assert max(map(cones.flow_control_error, models, truth, np.asarray(sols.multipliers[0]))) < 1e-9
    peer = with_cones(list(map(cones.flow_control, models)), 100)
    race("Flow control, 100 × 60", 3, {"jaxgne": ours, "Clarabel": peer}, truth, compiling)


def task_allocation():
    models, games = draw(TaskAllocation, 64)
    ours, compiling = with_jaxgne(games)
    peer = with_cones(list(map(cones.task_allocation, members(models))), models.upper[0].size)
    truth = ours(1e-12)[0]  # the table shows how near the peer comes to it
    race("Task allocation, 14 × 4", None, {"jaxgne": ours, "Clarabel": peer}, truth, compiling)


if __name__ == "__main__":
    describe("clarabel", "osqp", "piqp")
    parts = (large_game, participation, fees, demand_side, flow_control, task_allocation)
    for part in [globals()[name] for name in sys.argv[1:]] or parts:
        part()
