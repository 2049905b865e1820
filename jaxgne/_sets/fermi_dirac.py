"""A box, with the Fermi-Dirac entropy as its mirror map."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from .base import Resolvent, clamp
from .box import Box

FIRST_DEPTH = 0.01  # the share of its range by which a start on a bound is moved inside
SHIFT = (2**0.5 - 1) / 2  # at which the slope on a bound is half of that in the middle
LONGEST = 4.0  # change of a logit, which crosses the whole box


class FermiDirac(Resolvent):
    """The entropy w²·(z log z + (1 − z) log(1 − z)) of z = (x − lower) / w, where w is the width.

    The mirror image is w·logit(z). An entry without two finite, distinct bounds is projected.
    """

    box: Box

    def _to_mirror(self, x: Array) -> Array:
        has_width, lower, width = self._range(x)
        share = (x - lower) / width
        share = jnp.where(share <= 0, FIRST_DEPTH, jnp.where(share >= 1, 1 - FIRST_DEPTH, share))
        return jnp.where(has_width, width * logit(share), x)

    def _mirror_resolve(self, image: Array, steps: Array) -> tuple[Array, Array]:
        has_width, lower, width = self._range(image)
        x = jnp.where(has_width, lower + width * jax.nn.sigmoid(image / width), image)
        x = self.box._resolve(x, steps)
        return jnp.where(has_width, image, x), x

    def _shifted_step(self, x: Array, move: Array, steps: Array) -> Array:
        """The same entropy on a box that is wider by ``SHIFT`` to either side."""
        has_width, lower, width = self._range(x)
        lower, width = lower - SHIFT * width, (1 + 2 * SHIFT) * width
        share = jnp.where(has_width, clamp((x - lower) / width, SHIFT / 2, 1 - SHIFT / 2), 0.5)
        # The change is computed as such, so that a wide box does not round a small x away.
        growth = jnp.expm1(clamp(-4 * move / width, -LONGEST, LONGEST))
        change = width * share * (1 - share) * growth / (1 + share * growth)
        return self.box._resolve(x + jnp.where(has_width, change, -move), steps)

    def _range(self, like: Array) -> tuple[Array, Array, Array]:
        """Which entries have a finite width, and their lower bounds and widths."""
        width = jnp.broadcast_to(self.box.upper - self.box.lower, like.shape)
        has_width = (width > 0) & jnp.isfinite(width)
        return has_width, jnp.where(has_width, self.box.lower, 0), jnp.where(has_width, width, 1)
