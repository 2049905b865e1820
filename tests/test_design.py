"""Design by gradient, on the two worked examples."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgne as gne
from examples import cournot_costs, river_basin_tax

from .common import assert_close, duel


@pytest.mark.slow
def test_the_river_basin_tax_equals_the_published_multipliers():
    result = river_basin_tax.find_tax()
    assert result.completed
    assert_close(result.params, [0.574360, 0], 1e-5)
    assert_close(result.solution.x[:, 0], [21.144796, 16.027853, 2.725963], 1e-3)


@pytest.mark.slow
def test_cournot_costs_are_recovered_from_observed_equilibria():
    truth, result = cournot_costs.recover_costs()
    for name, value in truth.items():
        assert_close(result.params[name], value, 1e-4)
    assert result.history.loss[-1] < 1e-8 * result.history.loss[0]


@pytest.mark.slow
def test_bounds_hold_and_failed_games_are_left_out():
    result = gne.design(
        lambda b, shift: duel(b + shift),
        lambda sol, b, shift: jnp.sum((sol.x - 1) ** 2),
        0.5,
        optax.sgd(0.2),
        n_steps=10,
        upper=1.0,
        scenarios=jnp.array([0.0, -5.0]),
    )
    assert result.params == result.history.params.max() == 1
    assert result.history.failures.tolist() == [1] * 11
    assert_close(result.loss, 0.5)


@pytest.mark.slow
def test_a_failed_solve_stops_the_descent_and_keeps_the_best():
    result = gne.design(duel, lambda sol, b: sol.x.sum(), 1.0, optax.sgd(0.4))
    assert not result.completed
    assert "No point meets" in result.message
    assert_close(result.params, 0.2)
    np.testing.assert_allclose(result.history.loss, [1, 0.6, 0.2, np.inf], atol=1e-6)
    with pytest.raises(ValueError, match="first params"):
        gne.design(duel, lambda sol, b: sol.x.sum(), -1.0)
