"""Recover the firms' cost parameters from the equilibria seen on days of different demand."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import jaxgne as gne


def recover_costs():
    market = gne.games.Cournot.random(jax.random.key(0), n_firms=4, n_markets=2)
    truth = {"quadratic_cost": market.quadratic_cost, "linear_cost": market.linear_cost}
    # Where capacity binds, a cost that all firms share only moves the price. So keep it slack.
    market = dataclasses.replace(market, capacity=jnp.inf)

    def build(costs, day):
        return dataclasses.replace(market, **costs, intercept=day["intercept"]).game()

    def loss(sol, costs, day):
        return 100 * jnp.sum((sol.x - day["sales"]) ** 2)

    days = {"intercept": jax.random.uniform(jax.random.key(1), (12, 2), minval=1, maxval=5)}
    days["sales"] = gne.solve_batch(jax.vmap(build, (None, 0))(truth, days)).x

    guess = {"quadratic_cost": jnp.full(4, 4.0), "linear_cost": jnp.full((4, 2), 0.3)}
    return truth, gne.design(
        build, loss, guess, optax.lbfgs(), n_steps=100, lower=0, scenarios=days
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    truth, result = recover_costs()
    for name, value in truth.items():
        print(name, "is off by at most", float(jnp.abs(result.params[name] - value).max()))
