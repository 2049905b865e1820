"""The devices that games run on, and the platform that programs are shaped for."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# Within ``with shaped_for("gpu")``, any machine builds the programs that a GPU would get.
shaped_for = jax.make_user_context(None)


def devices() -> tuple[jax.Device, ...]:
    """The one that ``jax.default_device`` names, or else all of this machine's."""
    chosen = _default_device()
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def platform() -> str:
    if shaped_for.value is not None:
        return str(shaped_for.value)
    return jax.default_backend() if _default_device() is None else devices()[0].platform


def on_cpu() -> bool:
    return platform() == "cpu"


def with_settings(function: Callable[P, T]) -> Callable[P, T]:
    """The function for another thread, with this one's device, platform and precision."""
    device, shape, wide = _default_device(), shaped_for.value, jax.config.read("jax_enable_x64")

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_device(device), shaped_for(shape), jax.enable_x64(wide):
            return function(*arguments, **options)

    return call


def _default_device() -> jax.Device | str | None:
    return getattr(jax.config, "jax_default_device", None)
