"""Batch speeds on your GPU, if JAX finds one, beside those on all cores of your CPU."""

import argparse
import itertools

import jax
import numpy as np

import jaxgne as gne
from tools.harness import table
from tools.racing import timed_ready

MODELS = {
    gne.games.Cournot: 65_536,
    gne.games.ParticipationCournot: 16_384,
    gne.games.DemandSide: 8192,
    gne.games.RateControl: 4096,
    gne.games.FlowControl: 256,
}


def row(model, count):
    keys = jax.random.split(jax.random.key(0), count)
    games = jax.jit(jax.vmap(lambda key: model.random(key).game()))(keys)
    (sols, first), *later = (timed_ready(lambda: gne.solve_batch(games)) for _ in range(4))
    seconds = np.median([seconds for _, seconds in later])
    return [
        f"{sols.success.sum()} of {count}",
        f"{1e6 * seconds / count:.3g}",
        f"{first - seconds:.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="and not float64 too")
    parser.add_argument("--share", type=float, default=1, help="of the usual numbers of games")
    options = parser.parse_args()
    devices, rows = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]), []
    print(f"jax {jax.__version__}. This takes about two minutes for each device.", flush=True)
    precisions = ["float32"] if options.float32 else ["float64", "float32"]
    for model, precision, device in itertools.product(MODELS, precisions, devices):
        with jax.default_device(device), jax.enable_x64(precision == "float64"):
            figures = row(model, max(int(options.share * MODELS[model]), 1))
        rows.append([model.__name__, precision, device.device_kind, *figures])
        print(*rows[-1][:3], flush=True)
    print()
    table(["Model", "Precision", "Device", "Solved", "µs a game", "Compiling, s"], rows)
