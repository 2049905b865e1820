"""jaxgne's methods in a bare loop, so that an experiment can use a paper's own measure and stop.

``solve`` judges by its own residual and shows only x. Here the whole state is in view: a point's
``primal.parts`` are the decisions and then a network's z, and its ``dual.parts`` the multipliers.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgne._problem.steps.scaling import measure
from jaxgne._problem.steps.tuning import Tuning
from jaxgne._solve.start import as_start
from jaxgne._solve.translation import Translation


class Stepper:
    """One game and a method with fixed steps. Build it under ``jit``.

    An inner method's automatic steps are measured only at the start.
    """

    def __init__(self, game, method, network=None, init=None, objective=None):
        problem = Translation(game, jnp.dtype(float))
        if objective is not None:
            value = problem.of_profile(objective)
            problem.inclusion = problem.inclusion._replace(objective=jax.grad(lambda x: value(x)))
        topology = problem.topology(method, network)
        self.start = problem.start_on(topology, as_start(init))
        self.steps = method._fixed_steps(topology.inclusion, self.start)
        self.inclusion, self._topology, self._method = topology.inclusion, topology, method
        self.x = lambda point: problem.formulation.join(topology.gather(point).primal.parts)

    def _begin(self):
        """The first state, and the function from a state to the next."""
        topology, method, origin = self._topology, self._method, self._topology.gather(self.start)
        units = topology.units(measure(topology.whole, origin, origin), self.start)
        inclusion, plan = method._prepare(
            topology, units, Tuning.safe(units), self.steps, self.start
        )
        first = self.start, method.init(inclusion, self.start)
        return first, lambda state: method.step(inclusion, *state, plan)

    def distance(self, point, target):
        """‖x − x*‖/‖x*‖."""
        return jnp.linalg.norm(self.x(point) - target) / jnp.linalg.norm(target)

    def residual(self, point):
        """‖ω − J(ω − Bω)‖."""
        ahead = point - self.inclusion.forward(point)
        return (point - self.inclusion.backward(ahead, point.full(1))).norm()

    def until(self, done, most):
        """The iterations before ``done(point)`` holds, or infinity if ``most`` are too few."""
        first, step = self._begin()
        (point, _), count = lax.while_loop(
            lambda carry: ~done(carry[0][0]) & (carry[1] < most),
            lambda carry: (step(carry[0]), carry[1] + 1),
            (first, 0),
        )
        return jnp.where(done(point), count, jnp.inf)

    def until_still(self, move, most):
        """The same, for a step that changes no entry by more than ``move``."""
        first, step = self._begin()

        def advance(carry):
            new = step(carry[0])
            return new, (new[0] - carry[0][0]).peak() <= move, carry[2] + 1

        _, still, count = lax.while_loop(
            lambda c: ~c[1] & (c[2] < most), advance, (first, False, 0)
        )
        return jnp.where(still, count, jnp.inf)

    def record(self, watch, rows, every=1):
        """``watch(point)`` after 0, ``every``, 2·``every``, ... iterations."""
        first, step = self._begin()

        def advance(state, _):
            return lax.fori_loop(0, every, lambda _, s: step(s), state), watch(state[0])

        return lax.scan(advance, first, length=rows)[1]
