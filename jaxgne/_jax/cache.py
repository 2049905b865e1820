"""Compiled programs, kept between runs."""

import errno
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

LEAST_SECONDS = 0.1  # a program that compiles faster than this is not worth a file


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This turns on JAX's persistent cache for the whole process, and returns its folder. Whoever
    can write to that folder can run code as you. One that cannot be written raises ``OSError``.

    Args:
        path: The folder. By default it is that of the commands: ``JAXGNE_CACHE``, or else
            ``jaxgne`` in ``XDG_CACHE_HOME`` or ``~/.cache``. With no path, nothing changes and
            None is returned if ``JAXGNE_CACHE`` is "off" or JAX has a cache already.
    """
    if path is None:
        chosen = os.environ.get("JAXGNE_CACHE")
        if chosen == "off" or jax.config.values["jax_compilation_cache_dir"]:
            return None
        path = chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxgne")
    folder = Path(path).expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its files are code that will run
    if not os.access(folder, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS)
    compilation_cache.reset_cache()  # JAX otherwise keeps what it chose at its first compilation
    return folder
