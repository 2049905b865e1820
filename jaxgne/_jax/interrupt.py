"""Ending a compiled loop on Ctrl-C.

Python handles a signal only between its own instructions, and XLA cannot cancel a program. So on a
CPU a solver's loop reads a flag, in memory that it shares with Python, each time that it checks
its count of iterations. A program that is traced into the user's own has no such flag.
"""

import contextlib
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from .._base.arrays import aligned_empty


class _Flag:
    def __init__(self) -> None:
        self.memory = aligned_empty((2,), np.dtype(np.int32))
        self.memory[:] = 0
        self.array = jax.device_put(self.memory, may_alias=True)


_lock = threading.Lock()
_running: set[_Flag] = set()


@contextlib.contextmanager
def interruptible() -> Iterator[Array]:
    """Give the flag for the programs that run within. Their results must be waited for there."""
    flag = _Flag()
    with _lock:
        _running.add(flag)
    try:
        yield flag.array
    except BaseException:
        flag.memory[:] = 1
        raise
    finally:
        with _lock:
            _running.discard(flag)
    if flag.memory.any():  # by another thread, so the results are cut short
        raise KeyboardInterrupt


def interrupt_all() -> None:
    """End the solves of all threads. Only the main thread hears of Ctrl-C."""
    with _lock:
        for flag in _running:
            flag.memory[:] = 1


def is_raised(flag: Array, count: Array) -> Array:
    """Read the flag within a loop. The place varies, or the compiler would read it only once."""
    return flag[count % 2] != 0
