"""Households that shift their demand with batteries, behind one transformer. Units: kW and hours.

Each picks its charging power u, and pays (tariff + slope·load)·(demand + u) + wear·u².
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse as sp

import jaxgne as gne
from tools import programs


class Homes(NamedTuple):
    demand: np.ndarray  # (homes, hours)
    wear: np.ndarray
    max_power: np.ndarray
    capacity: np.ndarray
    charge: np.ndarray  # at the start of the day, and again at its end


class Grid(NamedTuple):
    tariff: np.ndarray
    slope: float
    base_load: np.ndarray  # the sum of the demands
    limit: float


def draw(seed=0, n_homes=300, hours=24):
    """The homes and the grid. The transformer is full in the cheap hours of the night."""
    rng, clock = np.random.default_rng(seed), np.arange(hours) * 24 / hours
    usual = 0.4 + 0.5 * np.exp(-((clock - 8) ** 2) / 4) + 1.1 * np.exp(-((clock - 19) ** 2) / 8)
    demand = usual * rng.uniform(0.5, 1.5, (n_homes, 1)) * rng.uniform(0.7, 1.3, (n_homes, hours))
    wear, max_power, capacity, full = rng.uniform(
        [0.005, 0.5, 2, 0.2], [0.02, 3, 10, 0.6], (n_homes, 4)
    ).T
    tariff = np.select([clock < 6, (clock >= 17) & (clock < 22)], [0.12, 0.35], 0.22)
    grid = Grid(tariff, 0.05 / n_homes, demand.sum(axis=0), 1.0 * n_homes)
    return Homes(demand, wear, max_power, capacity, full * capacity), grid


def bill(power, total, home, grid):
    price = grid.tariff + grid.slope * (grid.base_load + total)
    return price @ (home.demand + power) + home.wear * power @ power


def game(data):
    homes, grid = data
    hours = homes.demand.shape[1]
    so_far = np.tri(hours)
    battery = gne.Polyhedron(
        A=np.r_[so_far, -so_far],
        b=np.c_[homes.capacity - homes.charge, homes.charge].repeat(hours, axis=1),
        E=np.ones((1, hours)),
        h=np.zeros(1),
        lower=-homes.max_power[:, None],
        upper=homes.max_power[:, None],
    )
    transformer = gne.Capacity(grid.limit - grid.base_load)
    return gne.AggregativeGame(bill, homes.demand.shape, homes, grid, battery, [transformer])


def program(data):
    """The game's potential as a sparse QP (P, q, A, l, u), and the matrix that gives the powers.

    The variables are the energy gained by the end of each hour but the last, and each hour's total.
    """
    homes, grid = data
    count, hours = homes.demand.shape
    change = sp.eye(hours, hours - 1) - sp.eye(hours, hours - 1, -1)
    size = count * (hours - 1)
    powers = sp.kron(sp.eye(count), change, "csr") @ sp.eye(size, size + hours)
    totals = sp.eye(hours, size + hours, size)
    own = sp.diags(np.repeat(2 * homes.wear + grid.slope, hours))
    P = powers.T @ own @ powers + grid.slope * totals.T @ totals
    q = powers.T @ np.ravel(grid.tariff + grid.slope * (grid.base_load + homes.demand))
    summed = sp.kron(np.ones((1, count)), sp.eye(hours)) @ powers - totals
    A = sp.vstack([summed, powers, sp.eye(size + hours)], format="csc")
    most, room = np.repeat(homes.max_power, hours), homes.capacity - homes.charge
    lower = np.r_[np.zeros(hours), -most, -homes.charge.repeat(hours - 1), np.full(hours, -np.inf)]
    upper = np.r_[np.zeros(hours), most, room.repeat(hours - 1), grid.limit - grid.base_load]
    return (P.tocsc(), q, A, lower, upper), powers


def answer(data):
    problem, powers = program(data)
    return (powers @ programs.solve_clarabel(*problem)).reshape(data[0].demand.shape)
