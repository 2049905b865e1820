"""Settings for the tests and for the examples in docstrings."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

import jaxgne as gne

jax.config.update("jax_enable_x64", True)

# Tracing makes millions of small objects, on which the collector would spend a tenth of the run.
gc.freeze()
gc.set_threshold(200_000, 50, 50)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace["gne"] = gne


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds many memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
