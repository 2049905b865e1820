"""Firms that price several products each, under logit demand with an outside option.

The equilibrium is unique, but profits are not concave, and are flat where prices are high.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne


class Market(NamedTuple):
    quality: np.ndarray  # (firms, products)
    unit_cost: np.ndarray
    price_weight: np.ndarray


def draw(seed=0, n_firms=5, n_products=3, count=None):
    """One market, or a batch of ``count``."""
    rng, batch = np.random.default_rng(seed), () if count is None else (count,)
    shape = (*batch, n_firms, n_products)
    return Market(rng.normal(2, 3, shape), rng.uniform(1, 3, shape), rng.uniform(0.5, 2, batch))


def loss(firm, x, market):
    prices = x.reshape(market.quality.shape)
    utility = market.quality - market.price_weight * prices
    shares = jax.nn.softmax(jnp.append(utility, 0.0))[:-1].reshape(prices.shape)
    return -(prices - market.unit_cost)[firm] @ shares[firm]


@cache
def losses(count):
    return [partial(loss, firm) for firm in range(count)]


def game(market):
    n_firms, n_products = market.quality.shape
    return gne.Game(losses(n_firms), [n_products] * n_firms, market, gne.Box(0))


def answer(market, max_steps=10_000):
    """The prices in one market or in a batch, by iterating markup = 1/price_weight + profit.

    A firm has the same markup on all of its products.
    """
    weight = np.asarray(market.price_weight)[..., None, None]
    markup = np.ones_like(market.quality[..., :1]) / weight
    for _ in range(max_steps):
        appeal = np.exp(market.quality - weight * (market.unit_cost + markup)).sum(
            -1, keepdims=True
        )
        last, markup = markup, 1 / weight + markup * appeal / (1 + appeal.sum(-2, keepdims=True))
        if np.abs(markup - last).max() < 1e-12:
            return (market.unit_cost + markup).reshape(*weight.shape[:-2], -1)
    raise RuntimeError(f"The markups did not converge in {max_steps} steps.")
