"""Whole numbers that JAX would wrap round without a word."""

import jax
import numpy as np


def beyond_range(leaf: object) -> list[int]:
    """The least and the greatest of some whole numbers, as far as JAX's type cannot hold them."""
    if isinstance(leaf, np.ndarray | np.generic):
        if leaf.dtype.kind not in "iu" or leaf.dtype == held_as(leaf) or leaf.size == 0:
            return []
        ends = {int(leaf.min()), int(leaf.max())}
    elif isinstance(leaf, int):
        ends = {leaf}
    else:
        return []
    limits = np.iinfo(held_as(leaf))
    return [end for end in sorted(ends) if not limits.min <= end <= limits.max]


def held_as(leaf: object) -> np.dtype:
    """The type that JAX gives to whole numbers. It has 32 bits at most while float64 is off."""
    return jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", np.int64))


def check_range(name: str, leaf: object) -> None:
    if not (beyond := beyond_range(leaf)):
        return
    advice = "Give it as floating-point data, with float(...) or .astype(float)"
    if not jax.config.read("jax_enable_x64"):
        advice += ', or turn on 64 bits with jax.config.update("jax_enable_x64", True)'
    raise ValueError(
        f"{name} holds the whole number {beyond[-1]}, which does not fit in JAX's "
        f"{held_as(leaf)}. {advice}."
    )
