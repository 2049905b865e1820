"""Sellers who order stock before they know the demand, and gain some of their rivals' lost sales.

Each maximises its mean profit over sampled demands. A softplus smooths the lost sales, so profits
are almost linear far from the mean demand.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special

import jaxgne as gne


class Market(NamedTuple):
    demand: np.ndarray  # (samples, sellers)
    price: np.ndarray
    unit_cost: np.ndarray
    spill: float = 0.15  # the share of a seller's lost sales that goes to each rival


def draw(seed=0, n_sellers=5, n_samples=200):
    rng = np.random.default_rng(seed)
    demand = rng.lognormal(4, 0.3, (n_samples, n_sellers))
    return Market(demand, rng.uniform(8, 12, n_sellers), rng.uniform(3, 6, n_sellers))


def loss(seller, stock, market):
    lost = jax.nn.softplus(market.demand - stock)
    demand = market.demand[:, seller] + market.spill * (lost.sum(axis=1) - lost[:, seller])
    sales = demand - jax.nn.softplus(demand - stock[seller])
    return market.unit_cost[seller] * stock[seller] - market.price[seller] * sales.mean()


@cache
def losses(count):
    return [partial(loss, seller) for seller in range(count)]


def game(market):
    count = len(market.price)
    return gne.Game(losses(count), [1] * count, market, gne.Box(0))


def answer(market):
    """The stocks at which each seller's chance of selling out is its cost over its price."""

    def excess_chance(stock):
        lost = np.logaddexp(0, market.demand - stock)
        demand = market.demand + market.spill * (lost.sum(axis=1, keepdims=True) - lost)
        return special.expit(demand - stock).mean(axis=0) - market.unit_cost / market.price

    stock = optimize.root(excess_chance, market.demand.mean(axis=0), tol=1e-13).x
    assert np.abs(excess_chance(stock)).max() < 1e-12
    return stock
