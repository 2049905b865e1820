"""Sparse matrices as the data of games, and recognising affine functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from fields import platoon
from jaxgne._base.closure import Closure
from jaxgne._base.structure import is_affine

SQUARE = np.array([[2.0, 0, 1], [0, 3, 0], [-1, 0, 4]])


def of_entries(x):
    return BCOO((x, np.array([[0, 1], [1, 2], [2, 2]])), shape=(3, 3))


def scanned(step, start=1.0):
    return lambda x: lax.scan(lambda state, u: (step(state, u), state), start, x)[1]


def delayed_square(x):
    """The input reaches the square only at the third step."""
    return lax.scan(lambda s, u: ((u, s[0], s[1] ** 2), None), (0.0, 0.0, 0.0), x)[0][2]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: BCOO.fromdense(SQUARE, nse=5).T @ x + x @ BCOO.fromdense(SQUARE, nse=6),
        lambda x: BCSR.fromdense(SQUARE, nse=5) @ x,
        lambda x: of_entries(x).T @ np.ones(3) + of_entries(x).todense()[0],
        lambda x: of_entries(x).T @ x,
        lambda x: (of_entries(x) @ BCOO.fromdense(SQUARE, nse=5)).todense(),
        lambda x: (of_entries(x) @ of_entries(x)).todense(),
        scanned(lambda state, u: 0.9 * state - u + 1),
        scanned(lambda state, u: state * u),
        scanned(lambda state, u: jnp.sin(state) + u),
        lambda x: lax.fori_loop(0, 3, lambda k, y: jnp.cos(k) * y + x[k], x),
        lambda x: lax.fori_loop(0, 3, lambda k, y: y * x, jnp.ones(3)),
        delayed_square,
        lambda x: lax.cond(jnp.ones(2).sum() > 0, jnp.cumsum, jnp.negative, x),
        lambda x: lax.cond(x[0] > 0, jnp.cumsum, jnp.negative, x),
        jax.checkpoint(lambda x: x.at[0].subtract(x[1])),
        jax.checkpoint(jnp.square),
    ],
)
def test_affine_functions_are_those_that_keep_midpoints(function):
    a, b, at = np.array([1.0, 2, -3]), np.array([-2.0, 0.5, 1]), jax.jit(function)
    keeps_midpoint = np.allclose(at(a) + at(b), 2 * at((a + b) / 2))
    assert is_affine(Closure(function, a)) == keeps_midpoint


def test_the_platoon_is_affine():
    cars, x = platoon.draw(n_cars=3, horizon=5), np.zeros(15)
    assert is_affine(Closure(lambda x: platoon.too_close(x, cars), x))
    assert is_affine(Closure(jax.grad(lambda x: platoon.cost(1, x, cars)), x))
    assert not is_affine(Closure(lambda x: platoon.cost(1, x, cars), x))
