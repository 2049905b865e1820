"""Three unicycles meet at a crossing. Each leaves its straight path just enough to keep 2.5 m."""

import jax
import jax.numpy as jnp
from matplotlib import pyplot as plt

import jaxgne as gne


def move(x, u, t, start):  # a row for each: east, north, heading, speed; u turns and accelerates
    heading, speed = (x[:, 2:] + 0.2 * u.reshape(3, 2)).T
    velocity = speed[:, None] * jnp.c_[jnp.cos(heading), jnp.sin(heading)]
    return jnp.c_[x[:, :2] + 0.2 * velocity, heading, speed]


def cost(i, x, u, t, start):
    straight = start[i, :2] + 0.2 * t * start[i, 3] * ahead[i]
    return jnp.sum((x[i, :2] - straight) ** 2) + 2 * jnp.sum(u.reshape(3, 2)[i] ** 2)


jax.config.update("jax_enable_x64", True)
heading, speed = jnp.array([0.0, 2.1, 4.2]), jnp.array([4.0, 3.8, 4.2])
ahead = jnp.c_[jnp.cos(heading), jnp.sin(heading)]
start = jnp.c_[0.5 * jnp.c_[ahead[:, 1], -ahead[:, 0]] - 8 * ahead, heading, speed]
costs = [lambda *stage, i=i: cost(i, *stage) for i in range(3)]
apart = gne.Inequality(lambda x, t, _: 2.5**2 - ((x - jnp.roll(x, 1, 0))[:, :2] ** 2).sum(1))
limits = {"input_bounds": gne.Box(-1, 1), "state_constraints": [apart]}
game = gne.DynamicGame(move, costs, [2] * 3, start, 20, start, **limits)
print(sol := gne.solve(game))

tightest = 1 + sol.multipliers[0].sum(axis=1).argmax()
ax = plt.axes(aspect=1, xlabel="East (m)", ylabel="North (m)", title="The closest approach")
for i, path in enumerate(sol.states[:, :, :2].swapaxes(0, 1)):
    ax.plot(*path.T, f"C{i}.-", *path[0], f"C{i}s")
    ax.plot(*jnp.c_[path[0], path[0] + 4 * speed[i] * ahead[i]], f"C{i}:")
    ax.add_patch(plt.Circle(path[tightest], 1.25, color=f"C{i}", alpha=0.3))
plt.show()
