"""Ending a compiled loop on Ctrl-C.

Python handles a signal only between its own instructions, and XLA cannot cancel a program. So on a
CPU a solver's loop reads a flag, in memory that it shares with Python, each time that it checks
its count of iterations. A program that is traced into the user's own has no such flag.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from .._base.arrays import aligned_empty


@contextlib.contextmanager
def interruptible() -> Iterator[Array]:
    """Give the flag for the programs that run within. Their results must be waited for there."""
    memory = aligned_empty((2,), np.dtype(np.int32))
    memory[:] = 0
    try:
        yield jax.device_put(memory, may_alias=True)
    except BaseException:
        memory[:] = 1
        raise


def is_raised(flag: Array, count: Array) -> Array:
    """Read the flag within a loop. The place varies, or the compiler would read it only once."""
    return flag[count % 2] != 0
