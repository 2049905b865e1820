"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from importlib.metadata import version

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
os.environ.setdefault("MPLBACKEND", "agg")

# The tests compile hundreds of programs and run each briefly, so quick compiling is what counts.
# XLA aborts on a flag that it does not know, and later releases have dropped the last.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if _QUICK_COMPILER := version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

import jax
import pytest

import jaxgne as gne

jax.config.update("jax_enable_x64", True)

# Tracing makes millions of small objects, on which the collector would spend a tenth of the run.
gc.freeze()
gc.set_threshold(200_000, 50, 50)


# Later releases take three times as long to compile. There, make test keeps to these files, which
# hold what depends most on JAX's own interfaces, and leaves the others to make test-all.
_ON_EVERY_JAX = {
    "batch",
    "clearing",
    "compiling",
    "elimination",
    "errors",
    "export",
    "files",
    "layers",
}
_ON_EVERY_JAX |= {"interior_point", "sparse_lu", "tables", "user_code"}


def pytest_itemcollected(item):
    if not _QUICK_COMPILER and item.path.stem.removeprefix("test_") not in _ON_EVERY_JAX:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace["gne"] = gne


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds many memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
