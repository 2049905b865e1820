"""``jaxgne list``: the models and the methods."""

import argparse

from .._io.contents import MODELS
from .catalogue import METHODS, settings_of


def declare(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)


def run(_: argparse.Namespace) -> int:
    print("Models, with the settings that --set changes:")
    for name, model in MODELS.items():
        print(f"  {name:24}{' '.join(f'{k}={v}' for k, v in settings_of(model.random).items())}")
    print("Methods:")
    for name, method in METHODS.items():
        print(f"  {name:28}{(method.__doc__ or '').splitlines()[0]}")
    return 0
