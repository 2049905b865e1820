"""Demand-side management with devices that switch on and off."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_count
from .._base.words import Words
from .._game.actions import Switches
from .._game.aggregative import AggregativeGame
from .._game.constraints import Capacity
from .._game.mixed import MixedGame
from .._sets.box import Box
from ._household import H0
from ._model import Model, uniform_fields, worded

HOURS = 24


class DemandSide(Model):
    """N households each run D devices for T hours, and pay for them by the load on the grid.

    Household i pays Σ_t price_slope_t·load_t·(its devices' power)_t. The load is that of all
    devices and all ``base_load``, and lies between ``grid_min`` and ``grid_max``. Each device uses
    at least ``energy``, and min_power·P(on) ≤ power ≤ max_power·P(on) in every hour. Ananduta and
    Grammatico (2022), section 5.1.
    """

    base_load: Array
    energy: Array
    min_power: Array
    max_power: Array
    price_slope: Array
    grid_min: Array
    grid_max: Array

    _words = Words("household", "hour", "devices' load", "grid limit", action="hour, by device")
    _template: ClassVar = {"price_slope": [0.1] * 12 + [0.02] * 2 + [0.1] * 10, "grid_max": 3550}
    _axes: ClassVar = {
        "base_load": "NT",
        "energy": "ND",
        "min_power": "ND",
        "max_power": "ND",
        "price_slope": "T",
        "grid_min": "",
        "grid_max": "",
    }
    _unbounded = ("grid_min", "grid_max")
    _nonnegative = ("energy", "min_power", "max_power", "price_slope")

    @classmethod
    def random(cls, key: Array, n_households: int = 10, n_devices: int = 1) -> "DemandSide":
        """Draw from the paper's ranges, in watts and watt-hours, for one random type of day.

        A household uses 2000 to 8000 kWh a year. No device needs more than half the day.
        """
        shape = as_count("n_households", n_households), as_count("n_devices", n_devices)
        real_key, day_key = jax.random.split(key)
        fields = uniform_fields(
            real_key,
            size=(2, 8, (n_households, 1)),
            energy=(160, 1000, shape),
            min_power=(1, 18, shape),
            share=(0, 1, shape),
        )
        weakest = jnp.maximum(30, fields["energy"] / (HOURS / 2))
        days = jnp.asarray(np.array(list(H0.values())))
        return cls(
            base_load=fields["size"] * days[jax.random.randint(day_key, (), 0, len(days))],
            energy=fields["energy"],
            min_power=fields["min_power"],
            max_power=weakest + fields["share"] * (180 - weakest),
            price_slope=jnp.full(HOURS, 0.1),
            grid_min=jnp.asarray(0.0),
            grid_max=jnp.asarray(n_households * max(2400.0, 1700.0 + 90 * n_devices)),
        )

    @worded
    def game(self) -> "MixedGame":
        """The game. ``sol.x`` and ``sol.expected_actions`` are (N, D·T), device after device."""
        self._check_single()
        (households, hours), devices = self.base_load.shape, self.energy.shape[1]
        base = self.base_load.sum(axis=0)
        power = AggregativeGame(
            _bill,
            (households, devices * hours),
            agents=(self.energy, self.min_power, self.max_power),
            params=(self.price_slope, base),
            local=Box(0.0, jnp.repeat(self.max_power, hours, axis=1)),
            shared=[Capacity(self.grid_max - base, lower=self.grid_min - base)],
            contribution=_household_load,
        )
        return MixedGame(Switches(power.shape), power, local=_device_limits)


def _household_load(power: Array, devices: Any) -> Array:
    return power.reshape(len(devices[0]), -1).sum(axis=0)


def _bill(power: Array, total: Array, devices: Any, grid: Any) -> Array:
    price_slope, base = grid
    return jnp.sum(price_slope * (base + total) * _household_load(power, devices))


def _device_limits(on: Array, power: Array, devices: Any, _: Any) -> Array:
    energy, least, most = (field[:, None] for field in devices)
    on, power = on.reshape(len(energy), -1), power.reshape(len(energy), -1)
    unmet = energy - power.sum(axis=1, keepdims=True)
    return jnp.concatenate([least * on - power, power - most * on, unmet], axis=1)
