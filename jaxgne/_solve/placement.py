"""Running one task on each game of a batch, over the cores of this machine.

A plain ``vmap`` leaves the cache, and every game waits for the slowest. So games are
solved in small blocks, blocks are grouped into chunks of one fixed size, and threads share out
the chunks. The compiled program sees only a chunk, and so serves every batch size. With several
devices, JAX shards each chunk among them.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._base.compiling import compiled, core_count

BLOCKS_IN_CHUNK = 16
CHUNK_BYTES = 2**22  # of data; large games get fewer blocks, since a chunk is always filled
ALIGNMENT = 64  # bytes; XLA on a CPU adopts memory so aligned, and copies any other

Task = Callable[..., Any]  # of one game's arguments, and then of what all games share


def devices() -> tuple[Any, ...]:
    """The one that ``jax.default_device`` names, or else all of this machine's."""
    chosen = getattr(jax.config, "jax_default_device", None)
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def on_cpu() -> bool:
    return bool(devices()[0].platform == "cpu")


def _count(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _run_block(task: Task, block: Any, shared: Any) -> Any:
    if _count(block) > 1:
        return jax.vmap(lambda each: task(*each, shared))(block)
    result = task(*jax.tree.map(lambda leaf: leaf[0], block), shared)
    return jax.tree.map(lambda leaf: leaf[None], result)


def _in_blocks(leaf: Any, n_blocks: int, block: int) -> Any:
    """Split the leading axis into blocks, and fill the last ones with copies of the last game."""
    if len(leaf) != n_blocks * block:
        leaf = leaf[np.minimum(np.arange(n_blocks * block), len(leaf) - 1)]
    return leaf.reshape(n_blocks, block, *leaf.shape[1:])


def _joined(leaf: Any, count: int) -> Any:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count]


@functools.partial(jax.jit, static_argnums=(0, 3))
def run_traced(task: Task, batch: Any, shared: Any, block: int) -> Any:
    """All blocks in one program, for use inside another JAX transformation."""
    count = _count(batch)
    n_blocks = -(-count // block)
    block = -(-count // n_blocks) if count else 1
    blocks = jax.tree.map(lambda leaf: _in_blocks(leaf, n_blocks, block), batch)
    results = lax.map(lambda each: _run_block(task, each, shared), blocks)
    return jax.tree.map(lambda leaf: _joined(leaf, count), results)


def _run_chunk(run_block: Any, blocks: Any, shared: Any, n_blocks: Array) -> Any:
    """Run the first ``n_blocks[0]`` blocks of one device's chunk."""

    def block(index: Array) -> Any:
        take = functools.partial(
            lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
        )
        return jax.tree.map(lambda leaf: take(leaf, index), blocks)

    def next_block(index: Array, results: Any) -> Any:
        put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        new = run_block(block(index), shared)
        return jax.tree.map(lambda old, leaf: put(old, leaf, index, 0), results, new)

    shapes = run_block.eval_shape(block(n_blocks[0]), shared)
    empty = jax.tree.map(lambda s: jnp.zeros((_count(blocks), *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, n_blocks[0], next_block, empty)


@functools.cache
def chunk_program(task: Task, devices: tuple[Any, ...]) -> Callable[..., Any]:
    program = functools.partial(_run_chunk, jax.jit(functools.partial(_run_block, task)))
    if len(devices) == 1:
        return program
    mesh, split = Mesh(np.array(devices), ("games",)), PartitionSpec("games")
    inputs = (split, PartitionSpec(), split)
    return jax.shard_map(program, mesh=mesh, in_specs=inputs, out_specs=split, check_vma=False)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def run_chunks(task: Task, batch: Any, shared: Any, block: int, quick: bool = False) -> Any:
    """Run on games that are held in NumPy arrays, and return NumPy arrays."""
    count, chosen = _count(batch), devices()
    data, n_devices = sum(leaf[0].nbytes for leaf in jax.tree.leaves(batch)), len(chosen)
    depth = min(max(CHUNK_BYTES // (block * data), 1), BLOCKS_IN_CHUNK)
    n_threads = min(core_count(), -(-count // block)) if n_devices == 1 else 1
    used = min(depth, -(-count // (block * n_threads * n_devices)))  # blocks on each device
    span = n_devices * used * block
    # Where in a chunk each of its games goes, when the devices' shares are not full.
    places = (np.arange(n_devices)[:, None] * depth * block + np.arange(used * block)).ravel()
    sources = np.minimum(np.searchsorted(places, np.arange(n_devices * depth * block)), span - 1)

    def chunk(first: int) -> tuple[Any, Any, np.ndarray]:
        size = min(span, count - first)
        full = size == len(sources)
        rows = slice(first, first + size) if full else first + np.minimum(sources, size - 1)
        blocks = jax.tree.map(lambda leaf: _in_blocks(leaf[rows], n_devices * depth, block), batch)
        left = -(-size // block) - used * np.arange(n_devices)
        return blocks, shared, left.clip(0, used).astype(np.int32)

    program = compiled(chunk_program(task, chosen), quick).lower(*chunk(0)).compile()
    results = jax.tree.map(
        lambda s: _aligned_empty((count, *s.shape[2:]), s.dtype), program.out_info
    )
    wide = jax.config.read("jax_enable_x64")

    def work(first: int) -> None:
        with jax.enable_x64(wide):  # a setting made by a context manager belongs to its thread
            found = program(*chunk(first))
        size = min(span, count - first)
        rows = slice(size) if n_devices == 1 else places[:size]
        for out, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            out[first : first + size] = _joined(np.asarray(leaf), len(sources))[rows]

    pool = ThreadPoolExecutor(n_threads)
    try:
        list(pool.map(work, range(0, count, span)))
    finally:
        pool.shutdown(cancel_futures=True)
    return results
