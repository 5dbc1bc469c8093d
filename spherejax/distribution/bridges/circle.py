"""A bridge on the circle: a flat bridge to one of the images of the far end."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax.distribution.bridges.triangle import Ends
from spherejax.distribution.bridges.variates import IMAGE, Seeds


def draw(ends: Ends, seeds: Seeds) -> Array:
    """The angle from the near end, which is positive on the shorter way to the far end."""
    dtype = ends.distance.dtype
    # After this time the kernel is uniform to rounding, so a longer one needs no further images.
    uniform = -2 * math.log(np.finfo(dtype).eps)
    ends = ends._replace(
        near_time=ends.near_time.clip(max=uniform), far_time=ends.far_time.clip(max=uniform)
    )
    tau, most = ends.near_time + ends.far_time, math.ceil(math.sqrt(2) * uniform / math.tau) + 1

    # The rarest windings come first, where the variate resolves the smallest probabilities.
    windings = [k for n in reversed(range(most)) for k in (-n - 1, n)]
    totals = [jnp.zeros_like(tau)]
    for k in windings:
        half_way = ends.distance + math.pi * k if k >= 0 else math.pi * (k + 1) - ends.gap
        totals.append(totals[-1] + jnp.exp(-math.tau * k * half_way / tau))
    threshold = seeds.uniforms(IMAGE, 0, dtype)[0] * totals[-1]
    winding = jnp.zeros_like(tau)
    for k, before in zip(windings, totals, strict=False):
        winding = jnp.where(threshold > before, k, winding)

    unrolled = ends._replace(distance=ends.distance + math.tau * winding)
    return unrolled.mean + jnp.sqrt(ends.variance) * seeds.normals(1, dtype)[..., 0]
