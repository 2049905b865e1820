"""Unicycles whose straight paths meet at a crossing. SI units.

Each picks an acceleration and a rate of turn for each step, to stay near its straight path. The
least distances are shared and are not convex, so each order of passing has its own equilibrium.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxgne as gne


class Crossing(NamedTuple):
    start: np.ndarray  # (vehicles, 4): east, north, heading and speed
    path: np.ndarray  # (horizon, vehicles, 2): where each would like to be
    step: float
    least_distance: float = 2.5
    effort_weight: float = 2.0
    max_control: float = 1.0


def draw(seed=0, n_vehicles=3, horizon=20):
    """Each comes from its own side, in the right-hand lane, and is at the centre in about 2 s."""
    rng, step = np.random.default_rng(seed), 4 / horizon
    heading = 2 * np.pi * np.arange(n_vehicles) / n_vehicles + rng.uniform(-0.1, 0.1, n_vehicles)
    speed, distance, lane = rng.uniform([3.8, 7.7, 0.7], [4.2, 8.3, 1.0], (n_vehicles, 3)).T
    ahead, right = np.c_[np.cos(heading), np.sin(heading)], np.c_[np.sin(heading), -np.cos(heading)]
    position = lane[:, None] * right - distance[:, None] * ahead
    path = position + step * np.arange(1, horizon + 1)[:, None, None] * speed[:, None] * ahead
    return Crossing(np.c_[position, heading, speed], path, step)


def draw_hostile(seed, horizon=20):
    """Two to four vehicles, all on a collision course. Every fourth draw is exactly symmetric."""
    rng, count, step = np.random.default_rng(seed), 2 + seed % 3, 4 / horizon
    spread = rng.uniform(-1, 1, (4, count)) * (seed % 4 > 0)
    heading = 2 * np.pi * np.arange(count) / count + 0.4 * spread[0]
    speed, lane = rng.uniform(3, 5) * (1 + 0.1 * spread[1]), spread[2]
    distance = speed * (rng.uniform(1.8, 2.4) + 0.15 * spread[3])
    ahead, right = np.c_[np.cos(heading), np.sin(heading)], np.c_[np.sin(heading), -np.cos(heading)]
    position = lane[:, None] * right - distance[:, None] * ahead
    path = position + step * np.arange(1, horizon + 1)[:, None, None] * speed[:, None] * ahead
    return Crossing(np.c_[position, heading, speed], path, step)


def positions(x, crossing):
    def move(state, control):
        east, north, heading, speed = state
        speed, heading = speed + crossing.step * control[0], heading + crossing.step * control[1]
        east += crossing.step * speed * jnp.cos(heading)
        north += crossing.step * speed * jnp.sin(heading)
        return (east, north, heading, speed), jnp.stack([east, north], axis=-1)

    controls = x.reshape(len(crossing.start), 2, -1).T
    return jax.lax.scan(move, tuple(crossing.start.T), controls)[1]


def cost(vehicle, x, crossing):
    error = (positions(x, crossing) - crossing.path)[:, vehicle]
    controls = x.reshape(len(crossing.start), -1)[vehicle]
    return jnp.sum(error**2) + crossing.effort_weight * controls @ controls


def too_close(x, crossing):
    where, (first, second) = positions(x, crossing), np.triu_indices(len(crossing.start), 1)
    squares = jnp.sum((where[:, first] - where[:, second]) ** 2, axis=-1)
    return (crossing.least_distance**2 - squares).ravel()


@cache
def costs(count):
    return [partial(cost, vehicle) for vehicle in range(count)]


def game(crossing):
    horizon, count, _ = crossing.path.shape
    box, apart = (
        gne.Box(-crossing.max_control, crossing.max_control),
        gne.Inequality(too_close),
    )
    return gne.Game(costs(count), [2 * horizon] * count, crossing, box, [apart])


def dynamic_game(crossing):
    """The same game, step by step. The straight paths go on beyond the horizon."""
    horizon, count, _ = crossing.path.shape
    first, second = np.triu_indices(count, 1)

    def move(x, u, t, crossing):
        speed, heading = (x[:, :1:-1] + crossing.step * u.reshape(count, 2)).T
        velocity = speed[:, None] * jnp.c_[jnp.cos(heading), jnp.sin(heading)]
        return jnp.c_[x[:, :2] + crossing.step * velocity, heading, speed]

    def error(vehicle, x, t, crossing):
        straight = crossing.start[:, :2] + t * (crossing.path[0] - crossing.start[:, :2])
        return jnp.sum((x[:, :2] - straight)[vehicle] ** 2)

    def stage(vehicle, x, u, t, crossing):
        effort = jnp.sum(u.reshape(count, 2)[vehicle] ** 2)
        return error(vehicle, x, t, crossing) + crossing.effort_weight * effort

    def overlap(x, t, crossing):
        return crossing.least_distance**2 - jnp.sum((x[first, :2] - x[second, :2]) ** 2, axis=1)

    return gne.DynamicGame(
        move,
        [partial(stage, vehicle) for vehicle in range(count)],
        [2] * count,
        crossing.start,
        horizon,
        crossing,
        final_costs=[partial(error, vehicle) for vehicle in range(count)],
        input_bounds=gne.Box(-crossing.max_control, crossing.max_control),
        state_constraints=[gne.Inequality(overlap)],
    )


def flat(inputs):
    """The inputs of ``dynamic_game``, as the profile of ``game``."""
    return np.ravel(np.asarray(inputs).T)


def _formulas(crossing):
    """Each vehicle's cost, and the room between all pairs, for a stack of profiles in NumPy."""
    horizon, count, _ = crossing.path.shape
    first, second = np.triu_indices(count, 1)

    def where(points):
        changes = crossing.step * points.reshape(-1, count, 2, horizon).cumsum(axis=-1)
        speed, heading = (crossing.start[:, 3 - i, None] + changes[:, :, i] for i in (0, 1))
        velocity = speed[..., None] * np.stack([np.cos(heading), np.sin(heading)], axis=-1)
        return crossing.start[:, None, :2] + crossing.step * velocity.cumsum(axis=2)

    def paid(points):
        errors = np.sum((where(points) - crossing.path.swapaxes(0, 1)) ** 2, axis=(2, 3))
        return errors + crossing.effort_weight * np.sum(
            points.reshape(-1, count, 2 * horizon) ** 2, axis=2
        )

    def room(points):
        squares = np.sum((where(points)[:, first] - where(points)[:, second]) ** 2, axis=-1)
        return squares.reshape(len(points), -1) - crossing.least_distance**2

    return paid, room


def _slsqp(objective, room, start, limit):
    def with_slopes(function):  # by complex steps, which are exact to rounding
        def slopes(x):
            return np.ascontiguousarray(function(x + 1e-30j * np.eye(len(x))).imag.T) / 1e-30

        return {"fun": lambda x: function(x[None])[0], "jac": slopes}

    return optimize.minimize(
        x0=start,
        method="SLSQP",
        bounds=[(-limit, limit)] * len(start),
        constraints={"type": "ineq", **with_slopes(room)},
        options={"ftol": 1e-12, "maxiter": 1000},
        **with_slopes(
            lambda x: objective(x) / 10
        ),  # its first guess at the Hessian is the identity
    )


def potential_minimum(crossing, start=None):
    """SLSQP's result for the sum of the costs, which is the game's potential."""
    paid, room = _formulas(crossing)
    start = np.zeros(crossing.path.size) if start is None else np.array(start)
    return _slsqp(lambda x: paid(x).sum(axis=1), room, start, crossing.max_control)


def answer(crossing, start=None):
    found = potential_minimum(crossing, start)
    assert found.success, found.message
    return found.x


def regret(crossing, x):
    """The worst overlap, or the most that a vehicle saves by its best response from beside x."""
    (paid, room), x, rng = _formulas(crossing), np.asarray(x), np.random.default_rng(0)
    worst = -room(x[None]).min()
    for vehicle, own in enumerate(np.arange(len(x)).reshape(len(crossing.start), -1)):

        def profiles(moves, own=own):
            points = np.repeat(x[None], len(moves), axis=0).astype(moves.dtype)
            points[:, own] = moves
            return points

        def cost(moves, vehicle=vehicle, profiles=profiles):
            return paid(profiles(moves))[:, vehicle]

        def slack(moves, profiles=profiles):  # rows that hold only to rounding would stop SLSQP
            return room(profiles(moves)) + 1e-9

        start = x[own] + 1e-3 * rng.normal(size=len(own))
        best = _slsqp(cost, slack, start, crossing.max_control).x[None]
        if slack(best).min() > -1e-8:
            worst = max(worst, (cost(x[None, own]) - cost(best))[0])
    return worst
