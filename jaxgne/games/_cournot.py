"""Networked Cournot competition."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import as_count, require
from .._base.words import Words
from .._game.aggregative import AggregativeGame
from .._game.constraints import Capacity
from .._sets.box import Box
from ._model import Model, uniform_fields, worded


class Cournot(Model):
    """N firms sell in M markets, whose prices fall with the total sold.

    Firm i sells x_i at the cost

        quadratic_cost_i·‖x_i‖² + linear_cost_i·x_i − (intercept − slope·total)·x_i

    with 0 ≤ x_i ≤ upper_i and total ≤ capacity. A zero in ``upper`` shuts a firm out of a market.
    Franci, Staudigl and Grammatico (2020), section IV.
    """

    upper: Array
    capacity: Array
    quadratic_cost: Array
    linear_cost: Array
    intercept: Array
    slope: Array

    _words = Words("firm", "market", "sales", "capacity")
    _template: ClassVar = {"capacity": [0.5, 0.6, 0.7]}
    _axes: ClassVar = {
        "upper": "NM",
        "capacity": "M",
        "quadratic_cost": "N",
        "linear_cost": "NM",
        "intercept": "M",
        "slope": "M",
    }
    _unbounded = ("upper", "capacity")
    _nonnegative = ("upper",)

    @classmethod
    def random(
        cls, key: Array, n_firms: int = 20, n_markets: int = 7, density: float = 1.0
    ) -> "Cournot":
        """Draw from the paper's ranges.

        Each firm reaches one random market, and each other one with probability ``density``.
        """
        require(lambda d: (d >= 0) & (d <= 1), "density must lie between 0 and 1", density)
        ranges = market_ranges(n_firms, n_markets)
        shape = ranges["linear_cost"][2]
        fields = uniform_fields(key, **ranges, upper=(1, 1.5, shape))
        if not (isinstance(density, int | float) and density == 1):
            home_key, reach_key = jax.random.split(jax.random.fold_in(key, 1))
            home = jax.random.randint(home_key, (n_firms, 1), 0, n_markets) == jnp.arange(n_markets)
            fields["upper"] *= home | (jax.random.uniform(reach_key, shape) < density)
        return cls(**fields)

    @worded
    def game(self) -> "AggregativeGame":
        """The game, whose ``sol.x`` has shape (N, M)."""
        return market_game(self, Box(0.0, self.upper))


def market_ranges(n_firms: int, n_markets: int) -> dict[str, tuple[float, float, tuple[int, ...]]]:
    firms, markets = as_count("n_firms", n_firms), as_count("n_markets", n_markets)
    return {
        "capacity": (0.5, 1, (markets,)),
        "quadratic_cost": (1, 8, (firms,)),
        "linear_cost": (0.1, 0.6, (firms, markets)),
        "intercept": (2, 4, (markets,)),
        "slope": (0.5, 1, (markets,)),
    }


def market_game(model: Any, local: Any) -> "AggregativeGame":
    model._check_single()
    return AggregativeGame(
        _firm_cost,
        model.linear_cost.shape,
        agents=(model.quadratic_cost, model.linear_cost),
        params=(model.intercept, model.slope),
        local=local,
        shared=[Capacity(model.capacity)],
    )


def _firm_cost(sales: Array, total: Array, firm: Any, market: Any) -> Array:
    (quadratic, linear), (intercept, slope) = firm, market
    return jnp.sum((quadratic * sales + linear - (intercept - slope * total)) * sales)
