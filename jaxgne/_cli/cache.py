"""Compiled programs, kept between runs of the command."""

import os
from pathlib import Path

import jax


def keep_compiled_programs() -> None:
    """Use the folder ``JAXGNE_CACHE``, unless that is "off" or JAX has a cache of its own."""
    chosen = os.environ.get("JAXGNE_CACHE")
    if chosen == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen or home / "jaxgne")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its files are code that will run
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
