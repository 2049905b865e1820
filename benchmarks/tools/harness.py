"""Pinning, timing and tables for the benchmarks, which run on Linux."""

import argparse
import json
import os
import platform
import resource
import time
from importlib.metadata import version
from pathlib import Path

MARK = "Result: "


def pin_to_one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", JAX_ENABLE_X64="1")


def timed(function):
    """The function's result, and the seconds that it took."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def describe(*packages):
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    cores = len(os.sched_getaffinity(0))
    print(f"{names[0] if names else platform.machine()}, cores: {cores}, float64, {versions}\n")


def table(header, rows):
    """Print a Markdown table, and return its text."""
    lines = (
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )
    print(text := "\n".join(lines) + "\n", flush=True)
    return text


def result(work, target, figure):
    """Print a row for the closing table."""
    print(MARK + json.dumps([work, target, figure], ensure_ascii=False), flush=True)


def figure_options(description, games=None):
    """The command line of a script that draws figures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small games")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    if games:
        parser.add_argument("--games", type=int, default=games, help="of each size")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options
