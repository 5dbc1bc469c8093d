"""A unit tangent vector on a surface, whose angle diffuses. The moves transport it."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.checks import nan_unless
from spherejax._core.functions import like
from spherejax._core.vectors import safe_sqrt
from spherejax._xla.elementary import sincos
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.carried import Process
from spherejax.walk.steppers.noise import Noise, box_muller


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Heading(Process):
    rate: Floats  # half the variance that the angle gains per unit τ
    start: Floats | None  # a vector whose tangent part gives the first heading

    is_tangent: ClassVar[bool] = True

    def example(self, space: Space, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
        if space.dim != 2:
            raise ValueError(
                f"a heading turns by one angle, so it needs a space of two dimensions, not {space}"
            )
        if self.start is not None:
            space._check_shape("start of the heading", self.start)
        return like(dtype, space._width)

    def first(self, geometry: Geometry, position: Position, noise: Noise, stream: int) -> Array:
        if self.start is None:
            heading = geometry.from_frame(position, noise.turn(noise.pair(stream)[0]))
            return geometry.vectors(position, heading)
        given = jnp.broadcast_to(self.start[:, None], (len(self.start), noise.n_walkers))
        heading, length = geometry.polar(position, geometry.velocity(position, given))
        is_tangent = length > 1e-5 * jnp.abs(self.start).max()
        return nan_unless(is_tangent, geometry.vectors(position, heading))

    def is_valid(self) -> Array:
        return jnp.isfinite(self.rate) & (self.rate >= 0)

    def half_step(
        self,
        geometry: Geometry,
        position: Position,
        value: Array,
        words: tuple[Array, Array],
        half: int,
        tau: Array,
        more_variance: Array | float,
    ) -> Array:
        angle = box_muller(words)[half] * safe_sqrt(self.rate * tau + more_variance)
        (sine, cosine), heading = sincos(angle), geometry.split(value)
        turned = components.combined(cosine, heading, sine, geometry.across(position, heading))
        return geometry.vectors(position, turned)
