"""A list of cost functions, evaluated together."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.closure import Closure
from .._jax.families import families
from .._jax.finiteness import has_finite_slopes
from .._sets.base import Shape


class Costs:
    def __init__(
        self, costs: Sequence[Callable[..., Any]], sizes: Shape, params: Any, dtype: Any
    ) -> None:
        def typed(cost: Callable[..., Any]) -> Callable[..., Array]:
            return lambda x, params: jnp.asarray(cost(x, params), dtype)

        self.sizes, self.params, self.starts = sizes, params, np.cumsum([0, *sizes])
        profile = jax.ShapeDtypeStruct((sum(sizes),), dtype)
        self.families = families(list(map(typed, costs)), sizes, profile, params)

    def pseudogradient(self, x: Array) -> Array:
        def slope(cost: Callable[[Array], Array], start: Any, size: int) -> Array:
            if isinstance(start, int):
                return jax.grad(cost)(x)[start : start + size]
            # In forward mode a family shares its work on x, and skips the rivals' slopes.
            if size == 1 and has_finite_slopes(Closure(cost, x)):
                return jax.jvp(cost, (x,), ((jnp.arange(len(x)) == start).astype(x.dtype),))[1]
            return lax.dynamic_slice_in_dim(jax.grad(cost)(x), start, size)

        return self._each(slope, np.repeat(np.arange(len(self.sizes)), self.sizes))

    def alone(self, y: Array, x: Array) -> Array:
        """Each player's cost if it alone moves from x to y."""

        def value(cost: Callable[[Array], Array], start: Any, size: int) -> Array:
            place = jnp.arange(len(x)) - start
            return cost(jnp.where((place >= 0) & (place < size), y, x))

        return self._each(value, np.arange(len(self.sizes)))

    def _each(self, task: Callable[..., Array], owners: np.ndarray) -> Array:
        """Join each ``task(cost, start, size)``. ``owners`` has the player of each entry."""
        results, places = [], []
        for members, numbers, function in self.families:

            def one(
                own: Any, start: Any, function: Any = function, first: int = members[0]
            ) -> Array:
                return task(lambda x: function(own, x, self.params), start, self.sizes[first])

            starts = self.starts[members]
            found = one(None, int(starts[0])) if numbers is None else jax.vmap(one)(numbers, starts)
            results.append(found.ravel())
            places.append(np.flatnonzero(np.isin(owners, members)))
        joined, order = jnp.concatenate(results), np.argsort(np.concatenate(places))
        return joined if np.all(np.diff(order) == 1) else joined[order]
