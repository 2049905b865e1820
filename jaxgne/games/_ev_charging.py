"""Charging a fleet of electric vehicles."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_count
from .._base.pytree import static
from .._base.words import Words
from .._game.aggregative import AggregativeGame
from .._game.constraints import Capacity
from .._sets.budget import Budget
from ._model import Model, uniform_fields, worded

HOURS = 24
SCENARIOS = ("heterogeneous", "homogeneous", "power-law")


class EVCharging(Model):
    """N vehicles charge over T hours, at a price that rises with their average power.

    Vehicle i draws 0 ≤ x_i ≤ upper_i with Σx_i ≥ energy_i, and pays

        ½·quadratic_cost_i·x_i² + linear_cost_i·x_i + total_cost_i·(Σx_i)² + price·x_i
        price = price_scale·((base_demand + average) / capacity)^exponent

    with average ≤ limit. No ``exponent`` makes the price affine. With ``wardrop`` the vehicles
    take the price as given. Belgioioso and Grammatico (2023), section V.
    """

    upper: Array
    energy: Array
    base_demand: Array
    limit: Array
    quadratic_cost: Any = 0.0
    linear_cost: Any = 0.0
    total_cost: Any = 0.0
    price_scale: Any = 1.0
    capacity: Any = 1.0
    exponent: Any = None
    wardrop: bool = static(default=False)

    _words = Words("vehicle", "hour", "charging power", "grid limit")
    _axes: ClassVar = {
        "upper": "NT",
        "energy": "N",
        "base_demand": "T",
        "limit": "T",
        "quadratic_cost": "NT",
        "linear_cost": "NT",
        "total_cost": "N",
        "price_scale": "",
        "capacity": "T",
        "exponent": "",
    }
    _unbounded = ("upper", "limit")
    _nonnegative = ("upper", "quadratic_cost", "total_cost", "price_scale")
    _positive = ("capacity", "exponent")
    _optional = ("exponent",)

    @classmethod
    def random(
        cls, key: Array, n_vehicles: int = 100, scenario: str = "heterogeneous"
    ) -> "EVCharging":
        """Draw from the paper's ranges, with a base demand whose valley makes the limit bind.

        "heterogeneous" and "homogeneous" have the affine price. "power-law" has the exponent 1.5
        and a Wardrop equilibrium.
        """
        if scenario not in SCENARIOS:
            raise ValueError(f"scenario must be one of {', '.join(SCENARIOS)}, not {scenario!r}.")
        shape = (as_count("n_vehicles", n_vehicles), HOURS)
        ranges = {"upper": (1, 5, shape), "plugged": (0, 1, shape), "energy": (0.5, 1.5, shape[:1])}
        costs: dict[str, Any] = {
            "heterogeneous": {"quadratic_cost": (0.1, 4, shape), "linear_cost": (0.2, 2, shape)},
            "homogeneous": {"quadratic_cost": (0.1, 0.1, shape), "linear_cost": (0.2, 0.2, shape)},
            "power-law": {"total_cost": (0.1, 0.8, shape[:1]), "linear_cost": (0.1, 0.4, shape)},
        }
        fields: dict[str, Any] = uniform_fields(key, **ranges, **costs[scenario])
        fields["upper"] *= fields.pop("plugged") < 0.8
        fields["energy"] = jnp.minimum(fields["energy"], jnp.minimum(fields["upper"], 0.55).sum(1))
        from_valley = abs((np.arange(HOURS) + 9) % HOURS - 12)  # hours from three at night
        base = jnp.asarray(2 + 10 * np.tanh(from_valley / 3))
        if scenario == "power-law":
            base *= 4
            fields |= {"price_scale": 0.15, "capacity": 12.0, "exponent": 1.5, "wardrop": True}
        return cls(**fields, base_demand=base, limit=jnp.full(HOURS, 0.55))

    @worded
    def game(self) -> "AggregativeGame":
        """The game, whose ``sol.x`` is (N, T). Its constraint bounds the total, N·limit."""
        self._check_single()
        count = len(self.energy)
        demand, share = self.base_demand / self.capacity, 1 / (count * self.capacity)
        return AggregativeGame(
            _bill,
            self.upper.shape,
            agents=(self.quadratic_cost, self.linear_cost, self.total_cost),
            params=(demand, share, self.price_scale, self.exponent),
            local=Budget(0.0, self.upper, min_total=self.energy),
            shared=[Capacity(count * self.limit)],
            wardrop=self.wardrop,
        )


def _bill(power: Array, total: Array, vehicle: Any, grid: Any) -> Array:
    (quadratic, linear, total_cost), (demand, share, price_scale, exponent) = vehicle, grid
    use = demand + share * total
    price = price_scale * (use if exponent is None else use**exponent)
    return jnp.sum((quadratic / 2 * power + linear + price) * power) + total_cost * power.sum() ** 2
