"""Running a batch on accelerators, in wide blocks that never leave their memory.

The width comes from the compiler's own account of the memory that a block needs, and not from the
batch, so one program serves every batch size.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.compiling import compiled
from .placement import Task, chunk_program, devices

WIDE_BYTES = 2**31  # of each device's memory, for a block's data, results and working arrays
WIDEST = 4096  # games, which is enough to fill a device even with the smallest
WORKING_ARRAYS = 50  # about as many as the solvers have for each array of data


def run_wide(task: Task, batch: Any, shared: Any) -> Any:
    """Run on every game of a batch, and return arrays on the device."""
    count, shape = len(jax.tree.leaves(batch)[0]), (len(devices()), width(task, batch, shared))
    program, span, parts = compiled(chunk_program(task, devices())), shape[0] * shape[1], []
    batch = jax.device_put(batch)
    for first in range(0, count, span):
        rows = np.minimum(first + np.arange(span), count - 1).reshape(shape)
        parts.append(program(_take(batch, rows), shared, np.ones(shape[0], np.int32)))
    return _joined(parts, count)


@jax.jit
def _take(batch: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], batch)


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Any], count: int) -> Any:
    def join(*blocks: Any) -> Any:
        whole = jnp.concatenate(blocks)
        return whole.reshape(whole.shape[0] * whole.shape[1], *whole.shape[2:])[:count]

    return jax.tree.map(join, *parts)


def width(task: Task, batch: Any, shared: Any) -> int:
    """The games of a block, as a power of two."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
    fixed = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shared)
    leaves, structure = jax.tree.flatten((one, fixed))
    with jax.core.eval_context():
        return _width(task, structure, tuple(leaves), devices())


@functools.lru_cache(maxsize=256)
def _width(task: Task, structure: Any, leaves: tuple[Any, ...], used: tuple[Any, ...]) -> int:
    one, shared = jax.tree.unflatten(structure, leaves)

    def fitting(size: float) -> int:
        """For games of so many bytes each."""
        return 1 << max(int(min(WIDE_BYTES / max(size, 1), WIDEST)), 1).bit_length() - 1

    def measured(block: int) -> float:
        shape = len(used), block
        blocks = jax.tree.map(lambda v: jax.ShapeDtypeStruct((*shape, *v.shape), v.dtype), one)
        program = compiled(chunk_program(task, used))
        use = (
            program.lower(blocks, shared, np.ones(len(used), np.int32)).compile().memory_analysis()
        )
        parts = ("argument", "output", "temp")
        return sum(getattr(use, f"{part}_size_in_bytes", 0) for part in parts) / block

    data = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    block = fitting(WORKING_ARRAYS * data)
    while (fits := fitting(measured(block))) < block:
        block = fits
    return block
