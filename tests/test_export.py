"""Everything lowers for CUDA, with exact products and no call back to the host.

That shows that the programs can be built for a GPU, and nothing about how they run there.
"""

import re

import jax
import pytest

import jaxgne as gne
from jaxgne import methods
from jaxgne._solve import entry, executor

from .common import draw_models, games_of
from .fleet import NETWORKS, fleet


def assert_lowers(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    )
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("callback|infeed|outfeed|lapack", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(methods.__all__) - {"Method"}))
def test_every_method(name):
    method, game = getattr(methods, name)(), fleet("potential", equal=True)
    if name in ("HSDM", "TikhonovPFB"):
        assert_lowers(lambda game: gne.select(game, lambda x, _: x.sum(), method), game)
    else:
        network = NETWORKS["ring"] if name == "FBF" else None
        assert_lowers(lambda game: gne.solve(game, method, network=network), game)


@pytest.mark.slow
def test_a_wide_batch_and_its_gradient_in_float32(monkeypatch):
    for module in (entry, executor):
        monkeypatch.setattr(module, "platform", lambda: "cuda")
    with jax.enable_x64(False):
        models = draw_models(gne.games.RateControl, 100)
        assert_lowers(lambda models: gne.solve_batch(games_of(models)), models)
        assert_lowers(jax.grad(lambda models: gne.solve_batch(games_of(models)).x.sum()), models)
