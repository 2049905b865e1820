"""Cournot generators with ramp limits and storage, on a DC network. Units: MW and hours.

A generator picks its output in each hour, and then its storage's discharge in each, and sells their
sum at the price intercept − slope·total. The buses take fixed shares of the total.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse as sp

import jaxgne as gne
from tools import programs


class Generators(NamedTuple):
    quadratic_cost: np.ndarray
    linear_cost: np.ndarray
    max_output: np.ndarray
    ramp: np.ndarray
    max_discharge: np.ndarray
    storage: np.ndarray  # half full at the start of the day, and again at its end
    wear: np.ndarray


class Demand(NamedTuple):
    intercept: np.ndarray
    slope: np.ndarray


class Grid(NamedTuple):
    ends: np.ndarray  # (lines, 2)
    reactance: np.ndarray
    rating: np.ndarray
    load_share: np.ndarray  # of each bus
    sites: np.ndarray  # the bus of each generator


class Market(NamedTuple):
    generators: Generators
    demand: Demand
    grid: Grid


def ieee30(hours=24):
    """The IEEE 30-bus case from PYPOWER, with our own demand, ramp limits and storage."""
    from pypower.case30 import case30

    bus, branch, plant, costs = (case30()[key] for key in ("bus", "branch", "gen", "gencost"))
    ends, sites, load = branch[:, :2].astype(int) - 1, plant[:, 0].astype(int) - 1, bus[:, 2]
    grid = Grid(ends, branch[:, 3], branch[:, 5], load / load.sum(), sites)
    return _market(grid, costs[:, 4], costs[:, 5], plant[:, 8], hours)


def draw(seed=0, n_buses=6, n_generators=3, hours=24):
    """A ring with chords, whose lines are rated near their flows at 60% of full output."""
    rng, ring = np.random.default_rng(seed), np.arange(n_buses)
    ends = np.r_[np.c_[ring, np.roll(ring, -1)], np.c_[ring, np.roll(ring, -2)][::3]]
    reactance, shares = rng.uniform(0.05, 0.3, len(ends)), rng.dirichlet(np.full(n_buses, 3))
    grid = Grid(ends, reactance, None, shares, rng.permutation(n_buses)[:n_generators])
    quadratic, linear, most = rng.uniform([0.01, 1, 30], [0.06, 3, 80], (n_generators, 3)).T
    rating = np.abs(shift_factors(grid) @ (0.6 * most)) + rng.uniform(1, 5, len(ends))
    return _market(grid._replace(rating=rating), quadratic, linear, most, hours)


def _market(grid, quadratic_cost, linear_cost, most, hours):
    clock = np.arange(hours) * 24 / hours
    usual = 0.35 + 0.3 * np.exp(-((clock - 9) ** 2) / 8) + 0.6 * np.exp(-((clock - 19) ** 2) / 8)
    slope = np.full(hours, 30 / most.sum())
    demand = Demand(4 + slope * usual * most.sum() * (1 + 1 / len(most)), slope)
    ramp, wear = 0.08 * most * 24 / hours, np.full(len(most), 0.01)
    plants = Generators(quadratic_cost, linear_cost, most, ramp, 0.1 * most, 0.3 * most, wear)
    return Market(plants, demand, grid)


def sales(x, generator):
    return x.reshape(2, -1).sum(axis=0)


def cost(x, total, generator, demand):
    output, discharge = x.reshape(2, -1)
    fuel = output @ (generator.quadratic_cost * output + generator.linear_cost)
    revenue = (demand.intercept - demand.slope * total) @ (output + discharge)
    return fuel + generator.wear * discharge @ discharge - revenue


def game(market, sparse=False):
    plants, demand, grid = market
    count, hours = len(grid.sites), len(demand.slope)
    form = sp.csr_matrix if sparse else lambda matrix: matrix.toarray()
    rows = sp.block_diag([np.diff(np.eye(hours), axis=0), np.tri(hours)], "csr")
    rows.eliminate_zeros()
    limits = np.c_[plants.ramp, plants.storage / 2].repeat([hours - 1, hours], axis=1)
    plant = gne.Polyhedron(
        A=form(sp.vstack([rows, -rows])),
        b=np.c_[limits, limits],
        E=np.repeat([[0.0, 1.0]], hours, axis=1),
        h=np.zeros(1),
        lower=np.c_[np.zeros(count), -plants.max_discharge].repeat(hours, axis=1),
        upper=np.c_[plants.max_output, plants.max_discharge].repeat(hours, axis=1),
    )
    flows = sp.kron(shift_factors(grid).repeat(2, axis=1), sp.eye(hours), "csr")
    rating = grid.rating.repeat(hours)
    lines = gne.LinearInequality(form(sp.vstack([flows, -flows])), np.r_[rating, rating])
    return gne.AggregativeGame(
        cost, (count, 2 * hours), plants, demand, plant, [lines], contribution=sales
    )


def _dc_model(grid):
    """Matrices from angles to flows and to injections, and from sales to injections.

    Bus 0 is the reference, and is left out.
    """
    buses = np.eye(len(grid.load_share))[:, 1:]
    incidence = buses[grid.ends[:, 0]] - buses[grid.ends[:, 1]]
    flows = incidence / grid.reactance[:, None]
    return flows, incidence.T @ flows, (buses[grid.sites] - grid.load_share[1:]).T


def shift_factors(grid):
    """The PTDF matrix: the flow on each line for each MW that each generator sells."""
    flows, susceptance, injections = _dc_model(grid)
    factors = flows @ np.linalg.solve(susceptance, injections)
    return np.where(np.abs(factors) < 1e-12, 0.0, factors)  # zeros but for rounding


def program(market, angles=False):
    """The game's potential as a sparse QP (P, q, A, l, u), and the matrix that gives the profile.

    The variables are the sales, the energy drawn from storage by the end of each hour but the last,
    and each hour's total. The lines' flows come from shift factors, or from the buses' ``angles``.
    """
    plants, demand, grid = market
    count, hours, buses = len(grid.sites), len(demand.slope), len(grid.load_share)
    sizes = [count * hours, count * (hours - 1), hours, angles * (buses - 1) * hours]
    starts = np.cumsum([0, *sizes])
    sold, drawn, total, angle = (
        sp.eye(starts[-1], format="csr")[start:stop] for start, stop in pairwise(starts)
    )

    def hourly(matrix):
        return sp.kron(sp.csr_matrix(matrix), sp.eye(hours), "csr")

    def by_plant(matrix):
        return sp.kron(sp.eye(count), sp.csr_matrix(matrix), "csr")

    discharge = by_plant(np.eye(hours, hours - 1) - np.eye(hours, hours - 1, -1)) @ drawn
    output = sold - discharge
    squares = [
        (output, 2 * plants.quadratic_cost.repeat(hours)),
        (discharge, 2 * plants.wear.repeat(hours)),
        (sold, np.tile(demand.slope, count)),
        (total, demand.slope),
    ]
    P = sum(part.T @ sp.diags(weight) @ part for part, weight in squares)
    q = output.T @ plants.linear_cost.repeat(hours) - total.T @ demand.intercept

    def within(rows, limit):
        limit = np.repeat(limit, rows.shape[0] // np.size(limit))
        return rows, -limit, limit

    blocks = [
        (output, np.zeros(count * hours), plants.max_output.repeat(hours)),
        within(by_plant(np.diff(np.eye(hours), axis=0)) @ output, plants.ramp),
        within(discharge, plants.max_discharge),
        within(drawn, plants.storage / 2),
        within(hourly(np.ones((1, count))) @ sold - total, 0.0),
    ]
    if angles:
        flows, susceptance, injections = _dc_model(grid)
        direct = hourly(injections + grid.load_share[1:, None]) @ sold
        balance = hourly(susceptance) @ angle - direct + hourly(grid.load_share[1:, None]) @ total
        blocks += [within(balance, 0.0), within(hourly(flows) @ angle, grid.rating)]
    else:
        blocks += [within(hourly(shift_factors(grid)) @ sold, grid.rating)]
    rows, lower, upper = zip(*blocks, strict=True)
    order = np.arange(2 * count * hours).reshape(2, count, hours).swapaxes(0, 1).ravel()
    problem = P.tocsc(), q, sp.vstack(rows, "csc"), np.concatenate(lower), np.concatenate(upper)
    return problem, sp.vstack([output, discharge], "csr")[order]


def answer(market):
    problem, profile = program(market, angles=True)
    return (profile @ programs.solve_clarabel(*problem)).reshape(len(market.grid.sites), -1)
