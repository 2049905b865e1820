"""Compile blocks of games, and their gradients, for an H100. No GPU is needed, and none is timed.

`make gpu-check` installs the CUDA compiler and runs this. The waits are counted by running the same
program on this machine's CPU, on a narrower block.
"""

import argparse
import collections
import os
import re

os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1", TF_CPP_MIN_LOG_LEVEL="3")

import jax
from jax.experimental import topologies

import jaxgne as gne
from jaxgne._jax.devices import shaped_for
from tools.accelerator import count_waits, gradient_block, solve_block
from tools.harness import table
from tools.racing import draw

MODELS = ("Cournot", "ParticipationCournot", "DemandSide", "FlowControl")
BLOCK, NARROW_BLOCK = 4096, 64
H100 = {  # NVIDIA's figures, under the names that XLA has for them
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
}


def absent_gpu():
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    info = f"cuda_compute_capability {{ major: 9 }} {figures}"
    target = f'platform_name: "CUDA" gpu_device_info {{ {info} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def counts(function, arguments, gpu):
    def widened(leaf):
        return jax.ShapeDtypeStruct((BLOCK, *leaf.shape[1:]), leaf.dtype, sharding=gpu)

    program = jax.jit(function).lower(*jax.tree.map(widened, arguments)).compile()
    text, memory = program.as_text(), program.memory_analysis()
    calls = collections.Counter(re.findall(r'custom_call_target="_*([^"]+)"', text))
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return [
        text.count(" fusion("),
        ", ".join(f"{count} {name}" for name, count in calls.most_common()) or "none",
        count_waits(function, *arguments),
        round(size / 2**20),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, help="names in gne.games")
    gpu, rows = absent_gpu(), []
    for name in parser.parse_args().models:
        print(f"Compiling {name}.", flush=True)
        _, games = draw(getattr(gne.games, name), NARROW_BLOCK)
        sols = gne.solve_batch(games)
        with shaped_for("gpu"):
            rows.append([name, *counts(solve_block, (games,), gpu)])
            rows.append([f"{name}, gradient", *counts(gradient_block, (games, sols), gpu)])
    print()
    table([f"A block of {BLOCK}", "Kernels", "Library calls", "Host waits", "MiB"], rows)


if __name__ == "__main__":
    main()
