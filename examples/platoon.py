"""Four cars plan 4 s ahead, and plan again every 0.2 s. The faster ones close up to 8 m."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot as plt

import jaxgne as gne


def drive(x, u, t, wished):  # x holds the positions and the speeds, and u the accelerations
    return x + 0.2 * jnp.stack([x[1] + 0.1 * u, u])


def cost(car, x, u, t, wished):  # the leader's wish swings; a follower also likes a gap of 10 m
    wish = wished[car] + (3 * jnp.sin(t / 16) if car == 0 else 0)
    spacing = (x[0, car - 1] - x[0, car] - 10) ** 2 if car else 0
    return (x[1, car] - wish) ** 2 + 0.1 * spacing + 0.5 * u[car] ** 2


def step(carry, _):  # the game, and its start
    return carry[0].advance(sol := gne.solve(carry[0], init=carry[1])), sol


jax.config.update("jax_enable_x64", True)
costs = [lambda *stage, car=car: cost(car, *stage) for car in range(4)]
start, wished = [[0, -14, -30, -48], [20, 20, 20, 20]], jnp.array([20.0, 20.0, 21.0, 22.0])
apart = gne.Inequality(lambda x, t, _: 8 + jnp.diff(x[0]))
limits = {"input_bounds": gne.Box(-4, 2), "state_constraints": [apart]}
game = gne.DynamicGame(drive, costs, [1] * 4, start, 20, wished, **limits)
_, sols = jax.lax.scan(step, (game, gne.solve(game)), length=150)

seconds, (positions, speeds) = 0.2 * jnp.arange(150), sols.states[:, 0].swapaxes(0, 1)
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
figure.legend(top.plot(seconds, speeds), ["leader", 1, 2, 3], loc="outside upper center", ncols=4)
bottom.plot(seconds, -jnp.diff(positions, prepend=jnp.nan))
top.set(ylabel="Speed (m/s)")
bottom.set(xlabel="Time (s)", ylabel="Gap to the car ahead (m)")
plt.show()
