"""Cars in one lane that plan their accelerations, and plan again at each time step. SI units.

Car 0 leads. Each wants its own speed, and each follower a usual gap to the car ahead, which the car
ahead does not care about, so the game has no potential. The least gaps are shared.
"""

from functools import cache, partial
from typing import NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne

STEP = 0.2


class Platoon(NamedTuple):
    position: np.ndarray
    speed: np.ndarray
    wished_speed: np.ndarray  # (cars, horizon)
    usual_gap: float = 10.0
    least_gap: float = 8.0
    gap_weight: float = 0.1
    effort_weight: float = 0.5
    braking: float = 4.0
    acceleration: float = 2.0


def draw(seed=0, n_cars=4, horizon=20):
    """The followers want to go faster than the leader, so they close up to the least gap."""
    rng = np.random.default_rng(seed)
    position, speed = -np.cumsum(rng.uniform(9, 12, n_cars)), rng.uniform(19.5, 20.5, n_cars)
    wished = np.linspace(18, 25, n_cars) + rng.uniform(-0.5, 0.5, n_cars)
    return Platoon(position, speed, np.repeat(wished[:, None], horizon, axis=1))


def advance(position, speed, acceleration):
    return position + STEP * speed + STEP**2 / 2 * acceleration, speed + STEP * acceleration


def predict(x, cars):
    """The positions and the speeds, each (horizon, cars)."""

    def step(state, acceleration):
        state = advance(*state, acceleration)
        return state, state

    return jax.lax.scan(step, (cars.position, cars.speed), x.reshape(cars.wished_speed.shape).T)[1]


def cost(car, x, cars):
    position, speed = predict(x, cars)
    effort = jnp.sum(x.reshape(cars.wished_speed.shape)[car] ** 2)
    own = jnp.sum((speed[:, car] - cars.wished_speed[car]) ** 2) + cars.effort_weight * effort
    if car == 0:
        return own
    gap = position[:, car - 1] - position[:, car]
    return own + cars.gap_weight * jnp.sum((gap - cars.usual_gap) ** 2)


def too_close(x, cars):
    position, _ = predict(x, cars)
    return (cars.least_gap - (position[:, :-1] - position[:, 1:])).ravel()


@cache
def costs(count):
    return [partial(cost, car) for car in range(count)]


def game(cars):
    count, horizon = cars.wished_speed.shape
    box = gne.Box(-cars.braking, cars.acceleration)
    return gne.Game(costs(count), [horizon] * count, cars, box, [gne.ConvexInequality(too_close)])


def dynamic_game(run):
    """The first game of a run of ``drive``, which knows the wished speeds of the later ones."""
    cars, (count, horizon) = run[0], run[0].wished_speed.shape
    wishes = np.column_stack(
        [*(each.wished_speed[:, 0] for each in run[:-1]), run[-1].wished_speed]
    )

    def final(car, x, t, cars):
        spacing = (x[0, car - 1] - x[0, car] - cars.usual_gap) ** 2 if car else 0
        return (x[1, car] - cars.wished_speed[car, t - 1]) ** 2 + cars.gap_weight * spacing

    def stage(car, x, u, t, cars):
        return final(car, x, t, cars) + cars.effort_weight * u[car] ** 2

    return gne.DynamicGame(
        lambda x, u, t, cars: jnp.stack(advance(*x, u)),
        [partial(stage, car) for car in range(count)],
        [1] * count,
        np.stack([cars.position, cars.speed]),
        horizon,
        cars._replace(wished_speed=wishes),
        final_costs=[partial(final, car) for car in range(count)],
        input_bounds=gne.Box(-cars.braking, cars.acceleration),
        state_constraints=[gne.Inequality(lambda x, t, cars: cars.least_gap + jnp.diff(x[0]))],
    )


def inequality(cars):
    """The affine variational inequality as DAQP takes it: H, f, A, upper and lower ends."""
    count, horizon = cars.wished_speed.shape
    steps = np.arange(1, horizon + 1)
    speeds = STEP * np.tri(horizon)
    positions = STEP**2 * np.tril(steps[:, None] - steps + 0.5)
    behind, follows = np.diff(np.eye(count), axis=0), np.eye(count)[:, 1:]
    coasting_gaps = -behind @ (cars.position[:, None] + STEP * steps * cars.speed[:, None])
    own = speeds.T @ speeds + cars.effort_weight * np.eye(horizon)
    H = np.kron(np.eye(count), own)
    H += cars.gap_weight * np.kron(follows @ behind, positions.T @ positions)
    f = (cars.speed[:, None] - cars.wished_speed) @ speeds
    f -= cars.gap_weight * follows @ (coasting_gaps - cars.usual_gap) @ positions
    upper = np.r_[np.full(len(H), cars.acceleration), coasting_gaps.ravel() - cars.least_gap]
    lower = np.r_[np.full(len(H), -cars.braking), np.full(coasting_gaps.size, -1e30)]
    return 2 * H, 2 * f.ravel(), np.kron(behind, positions), upper, lower


def answer(cars):
    x, _, flag, _ = daqp.solve(*inequality(cars), is_avi=True, primal_tol=1e-12)
    assert flag == 1
    return x


def kkt_error(cars, sol):
    """The natural residual of a solution of ``dynamic_game``, for horizons on which DAQP fails."""
    H, f, A, upper, lower = inequality(cars)
    x, prices, n = np.ravel(sol.inputs.T), np.ravel(sol.multipliers[0].T), len(H)
    stationary = x - np.clip(x - (H @ x + f + prices @ A), lower[:n], upper[:n])
    return max(abs(stationary).max(), abs(np.minimum(prices, upper[n:] - A @ x)).max())


def drive(cars, n_steps):
    """The data at each step of the closed loop, while the leader's wish swings by 3 m/s."""
    states, (count, horizon) = [], cars.wished_speed.shape
    wished, leader = cars.wished_speed, np.eye(count, 1)
    for step in range(n_steps):
        swing = 3 * np.sin(2 * np.pi * STEP * (step + np.arange(horizon)) / 20)
        states.append(cars := cars._replace(wished_speed=wished + leader * swing))
        position, speed = advance(cars.position, cars.speed, answer(cars)[::horizon])
        cars = cars._replace(position=position, speed=speed)
    return states
