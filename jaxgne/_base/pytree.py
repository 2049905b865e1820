"""Frozen dataclasses that JAX can map over, with every number a leaf."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as structure: it must be hashable, and a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Pytree:
    """Subclasses are frozen dataclasses, registered with JAX.

    JAX rebuilds pytrees from batched arrays, gradients and placeholders, which no input check
    would accept. Rebuilding therefore bypasses ``__init__`` and ``__post_init__``.
    """

    def __init_subclass__(cls) -> None:
        generate = "__init__" not in vars(cls) and bool(inspect.get_annotations(cls))
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=generate)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        moving = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in moving]

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in moving], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + moving, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **values: Any) -> None:
        """Assign fields. For constructors only."""
        vars(self).update(values)

    def _replace(self, **changes: Any) -> Self:
        """Copy with some fields changed, without checking them."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def __repr__(self) -> str:
        shown = (f"{k}={brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """Describe a value in a few characters: arrays by their shape, functions by their name."""
    if isinstance(value, jax.core.Tracer) or getattr(value, "ndim", 0) > 0:
        return f"{value.dtype}[{', '.join(map(str, value.shape))}]"
    if hasattr(value, "item"):
        return repr(value.item())
    return getattr(value, "__name__", None) or repr(value)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure by a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static(Generic[T]):
    """A value that a compiled function reads as it is traced. Another value compiles again."""

    value: T


class Packed(Pytree):
    """A compiled call's result with each array once, and none that the caller already has.

    The call would otherwise copy an array for each place in which the result mentions it.
    """

    arrays: list[ArrayLike]
    places: tuple[int, ...] = static()
    structure: jax.tree_util.PyTreeDef = static()

    @classmethod
    def of(cls, tree: object, known: Sequence[ArrayLike]) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        distinct = {id(array): array for array in (*known, *leaves)}
        place_of = {key: place for place, key in enumerate(distinct)}
        places = tuple(place_of[id(leaf)] for leaf in leaves)
        return cls(list(distinct.values())[len(known) :], places, structure)

    def unpack(self, known: Sequence[ArrayLike]) -> Any:
        arrays = [*known, *self.arrays]
        return jax.tree.unflatten(self.structure, [arrays[place] for place in self.places])
