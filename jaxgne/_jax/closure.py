"""Functions as pytrees."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from .._base.pytree import Pytree, static
from .jaxprs import Rule, Value, inputs_of, interpret, opened, type_of


class Closure(Pytree):
    """A function traced once, with every array that it reads as a leaf.

    Values that a user's function closes over thereby become ordinary arguments, which custom
    derivative and batching rules can see.
    """

    jaxpr: Jaxpr = static()  # open
    result: PyTreeDef = static()
    constants: list[Any]

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        jaxpr, constants = opened(traced)
        self._set(jaxpr=jaxpr, result=jax.tree.structure(result), constants=constants)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.result, leaves)

    @property
    def argument_types(self) -> list[jax.core.ShapedArray]:
        return [type_of(variable) for variable in inputs_of(self.jaxpr)[len(self.constants) :]]

    @property
    def result_types(self) -> list[jax.core.ShapedArray]:
        return [type_of(atom) for atom in self.jaxpr.outvars]

    def interpret(
        self, arguments: Sequence[Value], lift: Callable[[Any], Value], rule: Rule[Value]
    ) -> list[Value]:
        """Run the function with another rule for its operations. ``lift`` wraps the constants."""
        return interpret(self.jaxpr, [*map(lift, self.constants), *arguments], lift, rule)
