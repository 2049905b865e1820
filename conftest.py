"""Settings for the tests and for the examples in docstrings."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores

# Inside an enclosing jit the solver cannot choose its compiler options, and these halve the wait.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest

import jaxgne as gne

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace["gne"] = gne


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds many memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
