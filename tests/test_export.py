"""Everything lowers for CUDA, with exact products and no call back to the host.

That shows that the programs can be built for a GPU, and nothing about how they run there.
"""

import jax
import pytest

import jaxgne as gne
from jaxgne import methods

from .common import draw_models, games_of
from .fleet import NETWORKS, fleet
from .test_accelerator import assert_lowers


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
def test_a_wide_batch_and_its_gradient_in_float32():
    with jax.enable_x64(False):
        models = draw_models(gne.games.RateControl, 100)
        assert assert_lowers(lambda models: gne.solve_batch(games_of(models)), models)
        assert_lowers(jax.grad(lambda models: gne.solve_batch(games_of(models)).x.sum()), models)
