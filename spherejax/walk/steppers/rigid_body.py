"""What anisotropic rotation adds to isotropic diffusion at the rate of the slowest axis.

The isotropic part commutes with the rest, so it is taken exactly. What is left is diffusion about
two fixed axes of the body. Each alone is a Gaussian turn, and Strang splitting joins them.
"""

import jax.numpy as jnp
from jax import Array

from spherejax._core.vectors import safe_sqrt
from spherejax.problem.body import BodyTensor
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.noise import Noise, Stream, box_muller


def turned(
    tensor: BodyTensor, geometry: Geometry, position: Position, noise: Noise, tau: Array
) -> Position:
    first, last = box_muller(noise.pair(Stream.TURNS))
    middle, _ = box_muller(noise.pair(Stream.TURNS + 1))
    for axis, share, normal in (2, 0.5, first), (1, 1, middle), (2, 0.5, last):
        direction = jnp.broadcast_to(tensor.axes[:, axis, None], (3, noise.n_walkers))
        angle = normal * safe_sqrt(share * tau * tensor.excess[axis - 1])
        position, _ = geometry.advance(position, geometry.velocity(position, direction), angle)
    return position
