"""What the spaces of constant curvature share."""

import math
from abc import abstractmethod
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.series import cos_and_sinc
from spherejax._core.vectors import dot
from spherejax.spaces.base import Floats
from spherejax.spaces.geodesic import Geodesic, RadialFunction, Separation


class ConstantCurvature(Geodesic):
    """A space that looks the same from every point and in every direction."""

    _uniform_cosine: ClassVar[float] = 0.0  # the mean of `_cosine` under the uniform law

    @property
    def _factor(self) -> "ConstantCurvature":
        return self

    def _sum_over_factors(self, function: RadialFunction, x: Array, y: Array, tau: Array) -> Array:
        return function(self._separation(x, y), tau, self)

    def _typical_length(self) -> float:
        return 1.0

    def _check_center(self, name: str, center: Floats) -> None:
        self._check_points(name, center)

    @property
    def _width(self) -> int:
        return self.dim + 1

    @property
    def origin(self) -> Array:
        """The reference point: the north pole, the hyperboloid's tip or the identity."""
        point = np.zeros(self._width, jnp.result_type(float))
        point[-1 if self.curvature > 0 else 0] = 1
        with jax.ensure_compile_time_eval():
            return jnp.asarray(point)

    @property
    def _placeholder(self) -> np.ndarray:
        """A point off every axis, so that it is unlikely to be the antipode of a user's point."""
        head = np.cos(np.arange(self.dim)) / self.dim / 2
        last = [math.sqrt(1 - math.copysign(head @ head, self.curvature))]
        return np.r_[head, last] if self.curvature > 0 else np.r_[last, head]

    def _distance_above_zero(self, x: Array, y: Array) -> Array:
        return self._shortest(self._separation(x, y))

    def _inner(self, x: Array, a: Array, b: Array) -> Array:
        """The inner product of two tangent vectors at `x`."""
        return dot(a, b)

    def _transport(self, x: Array, y: Array, v: Array) -> Array:
        sign, way = round(self.curvature), self._log(x, y)
        v = self._exp_part(x, v)
        cos, sinc = (f[..., None] for f in cos_and_sinc(self._inner(x, way, way) / 4, sign))
        return v - sign * self._inner(x, way, v)[..., None] * sinc * (sinc / 2 * way + cos * x)

    def _exp_part(self, x: Array, v: Array) -> Array:
        """The tangent vector that `_exp` would follow if it were given `v`."""
        return self._to_tangent(x, v)

    def _shortest(self, apart: Separation) -> Array:
        """The length of the shortest geodesic between points with this separation."""
        return apart.theta

    def _longest_step(self) -> float:
        return 2 / self.dim

    def _cosine(self, x: Array, y: Array) -> Array:
        """cos θ, or in hyperbolic space cosh θ."""
        return (jnp.cos if self.curvature > 0 else jnp.cosh)(self._distance(x, y))

    @abstractmethod
    def _separation(self, x: Array, y: Array) -> Separation:
        """Like `_distance`, but with an epsilon that keeps second derivatives right at 0."""

    @abstractmethod
    def _tangent(self, x: Array, local: Array) -> Array:
        """The tangent vector at `x` with these `dim` components in an orthonormal frame."""

    @abstractmethod
    def _gradient(self, x: Array, partials: Array) -> Array:
        """The Riemannian gradient of a function with these partial derivatives."""


def isotropic_named(name: Any, dim: Any) -> ConstantCurvature | None:
    """The space of constant curvature that a stored file names, if it is one."""
    kinds: list[Any] = [ConstantCurvature]
    for kind in kinds:
        kinds += kind.__subclasses__()
        if kind.__name__.lower() == name and is_dataclass(kind):
            return kind(*[dim for field in fields(kind) if field.init])  # type: ignore[operator,return-value]
    return None
