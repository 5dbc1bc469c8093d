"""What pushes walkers, and what slows them: the generator is ∇·(D∇)/2 + (drift − D·∇U/2)·∇."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import parts
from spherejax._core.checks import nan_unless
from spherejax._core.functions import Traced
from spherejax._core.parts import Parts, per_walker
from spherejax.spaces.mover import Mover, Place

_DITHER = 32  # units of the last place


class Forces(NamedTuple):
    potential: Traced | None
    drift: Traced | None
    diffusivity: Traced | None

    @property
    def act(self) -> bool:
        return any(force is not None for force in self)

    def velocity(self, mover: Mover, place: Place, time: Array) -> Parts:
        x, drift = mover.points(place), self.drift
        partials, terms = [], []
        if self.potential is not None:
            partials.append(-self.speed(mover, place) * _partials(self.potential, x))
        if self.diffusivity is not None:
            partials.append(_partials(self.diffusivity, x))
        if partials:
            terms.append(mover.gradient(place, 0.5 * sum(partials[1:], partials[0])))
        if drift is not None:
            field = jax.vmap(drift, (-1, 0 if jnp.ndim(time) else None), -1)(x, time).astype(
                x.dtype
            )
            terms.append(mover.velocity(place, field))
        return terms[0] if len(terms) == 1 else parts.combined(1, terms[0], 1, terms[1])

    def speed(self, mover: Mover, place: Place) -> Array | float:
        """D, the factor by which a walker's clock runs faster; NaN where it is not positive."""
        if self.diffusivity is None:
            return 1.0
        x = mover.points(place)
        value = per_walker(self.diffusivity)(x).astype(x.dtype)
        return nan_unless((value > 0) & (value < jnp.inf), value)


def dither(mover: Mover, place: Place, step: Array) -> Parts:
    """A tiny shift, evenly spread over the steps, for one half of the drift to add and one to undo.

    Without it, a drift of about the spacing of the coordinates is rounded the same way each time.
    """
    x = lax.stop_gradient(mover.points(place))
    if x.dtype != jnp.float32:
        return parts.scaled(0.0, mover.split(x[:, :1]))
    # Multiples of an irrational number, a different one for each coordinate, fill [0, 1) evenly.
    turns = (np.arange(2, len(x) + 2) ** (1 / np.e) % 1 * 2**32).astype(np.uint32)
    shares = lax.bitcast_convert_type(turns[:, None] * step, jnp.int32).astype(x.dtype) * 2.0**-32
    widths = jnp.minimum(_DITHER * jnp.finfo(x.dtype).eps * abs(x), mover.scale / 4)
    # As powers of two they span a whole number of spacings, which leaves rounding no bias.
    widths = (widths.view(jnp.int32) & 0x7F800000).view(x.dtype)
    return mover.split(shares * widths)


def _partials(function: Traced, x: Array) -> Array:
    return per_walker(jax.grad(lambda point: function(point).astype(x.dtype)))(x)
