"""Find the emission taxes that keep the river-basin game within its pollution limits.

Three firms pollute a river, which two stations monitor. No constraint binds the firms: a tax on
each station's reading has to do the work. The least such tax is the multiplier that the limits
would have as shared constraints, (0.574360, 0).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgne as gne

FIRMS = {
    "linear": np.array([0.10, 0.12, 0.15]),
    "quadratic": np.array([0.01, 0.05, 0.01]),
    "emissions": np.array([[3.25, 2.2915], [1.25, 1.5625], [4.125, 2.8125]]),
}
LIMIT = 100.0


def cost(output, total, firm, taxes):
    unit_cost = firm["linear"] + firm["quadratic"] * output + firm["emissions"] @ taxes
    return output @ (unit_cost - (3 - 0.01 * total))


def build(taxes):
    return gne.AggregativeGame(cost, (3, 1), FIRMS, taxes, gne.Box(lower=0))


def loss(sol, taxes):
    """Zero where each limit holds, and a station is taxed only if its limit is reached."""
    slack = 1 - sol.x[:, 0] @ FIRMS["emissions"] / LIMIT
    return jnp.sum(jnp.minimum(slack, 0) ** 2 + (taxes * slack) ** 2)


def find_tax():
    return gne.design(build, loss, jnp.zeros(2), optax.lbfgs(), n_steps=60, lower=0.0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = find_tax()
    print("taxes", result.params, "readings", result.solution.x[:, 0] @ FIRMS["emissions"])
