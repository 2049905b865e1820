"""Cournot competition in which firms also choose their markets."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.words import Words
from .._game.actions import Switches
from .._game.mixed import MixedGame
from .._sets.budget import Budget
from ._cournot import market_game, market_ranges
from ._model import Model, uniform_fields, worded


class ParticipationCournot(Model):
    """``Cournot``'s costs and capacities, where firm i enters at most ``max_markets[i]`` markets.

    For its choice a ∈ {0, 1}^M, min_bid·a ≤ x_i ≤ production_limit_i·a holds in expectation, and
    Σx_i ≤ production_limit_i. Ananduta and Grammatico (2022), section 5.2.

    Entry costs nothing, so a firm can enter each market with the probability x_ij / limit_i. Those
    add up to at most 1, and meet any ``min_bid`` up to the limit. So unless ``max_markets`` is 0 or
    a bid exceeds the limit, these two fields shape the strategies and never the sales.
    """

    capacity: Array
    quadratic_cost: Array
    linear_cost: Array
    intercept: Array
    slope: Array
    max_markets: Array
    min_bid: Array
    production_limit: Array

    _words = Words("firm", "market", "sales", "capacity", action="market")
    _axes: ClassVar = {
        "capacity": "M",
        "quadratic_cost": "N",
        "linear_cost": "NM",
        "intercept": "M",
        "slope": "M",
        "max_markets": "N",
        "min_bid": "M",
        "production_limit": "N",
    }
    _unbounded = ("capacity",)
    _nonnegative = ("max_markets", "min_bid", "production_limit")
    _whole = ("max_markets",)

    @classmethod
    def random(cls, key: Array, n_firms: int = 20, n_markets: int = 9) -> "ParticipationCournot":
        """Draw from the paper's ranges."""
        real_key, count_key = jax.random.split(key)
        fields = uniform_fields(
            real_key,
            **market_ranges(n_firms, n_markets),
            min_bid=(0.05, 0.1, (n_markets,)),
            production_limit=(1, 1.5, (n_firms,)),
        )
        max_markets = jax.random.randint(count_key, (n_firms,), 1, n_markets + 1, jnp.int32)
        return cls(**fields, max_markets=max_markets)

    @worded
    def game(self) -> "MixedGame":
        """The game, whose ``sol.x`` and ``sol.expected_actions`` have shape (N, M)."""
        sales = market_game(self, Budget(0.0, max_total=self.production_limit))
        return MixedGame(
            Switches(sales.shape, at_most=self.max_markets),
            sales,
            local=_bid_limits,
            agents=self.production_limit,
            params=self.min_bid,
        )


def _bid_limits(entered: Array, sales: Array, production_limit: Any, min_bid: Any) -> Array:
    return jnp.stack([min_bid * entered - sales, sales - production_limit * entered])
