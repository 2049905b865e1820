"""A table of batch speeds on whatever device JAX uses, such as your GPU. Nothing is pinned."""

import argparse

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
    figures = f"{1e6 * seconds / count:.3g}", f"{first - seconds:.1f}"
    return [model.__name__, count, int(sols.success.sum()), *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--share", type=float, default=1, help="of the usual numbers of games")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(f"{[device.device_kind for device in jax.local_devices()]}, jax {jax.__version__}\n")
    rows = [row(model, max(int(options.share * count), 1)) for model, count in MODELS.items()]
    table(["Model", "Games", "Solved", "µs a game", "Compiling, s"], rows)
