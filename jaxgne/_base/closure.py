"""Functions as pytrees."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr

from .pytree import Pytree, static


class Closure(Pytree):
    """A function traced once, with every array that it reads as a leaf.

    Values that a user's function closes over thereby become ordinary arguments, which custom
    derivative and batching rules can see.
    """

    jaxpr: Jaxpr = static()
    result: Any = static()
    constants: list[Any]

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._set(jaxpr=traced.jaxpr, result=jax.tree.structure(result), constants=traced.consts)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.result, leaves)
