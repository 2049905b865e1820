"""Pinning, timing and tables for the benchmarks. Pinning and the peak of memory need Linux."""

import argparse
import json
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

MARK = "Result: "


def pin_to_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", JAX_ENABLE_X64="1")


def timed(function):
    """The function's result, and the seconds that it took."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def peak_mib():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def describe(*packages):
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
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


def figure_options(description, minutes, games=None):
    """The command line of a script that draws figures. It says first how long it will take."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few small games")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    parser.add_argument("--redraw", action="store_true", help="from the data of the last run")
    if games:
        parser.add_argument("--games", type=int, default=games, help="of each size")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if not (options.quick or options.redraw):
        print(f"This takes about {minutes} minutes.", flush=True)
    return options
