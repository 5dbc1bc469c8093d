"""Spaces whose geodesics have a closed form."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, common_shape, nan_unless, on_host
from spherejax._core.masks import Entries, each_entry, nan_derivative_at
from spherejax._core.public_api import public_api
from spherejax._xla.settings import with_own_settings
from spherejax.spaces.base import TOLERANCE, Space

if TYPE_CHECKING:
    from spherejax.spaces.isotropic import ConstantCurvature


class Separation(NamedTuple):
    """How far apart two points are, in the forms that the heat kernel needs."""

    theta: Array
    gap: Array  # π − θ on a sphere, accurate where θ itself has no digits left for it
    smooth: Array  # a function of θ that is smooth in the points: cos θ, or θ²/2 if hyperbolic


RadialFunction = Callable[[Separation, Array, "ConstantCurvature"], Array]


class Geodesic(Space):
    """A space of constant curvature, or a product of copies of one."""

    curvature: ClassVar[float]

    @public_api
    def distance(self, x: Numbers, y: Numbers) -> Array:
        """The length of the shortest geodesic between `x` and `y`.

        On a curved space it comes from chords, never from an inverse cosine, so it is accurate for
        near and far points. Its square, and a kernel of it, have the right Hessian at x = y.

        Args:
            x, y: points, along the last axis. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).distance([1, 0, 0], [0, 1, 0]):.4f}")
        1.5708
        """
        return self._checked_call("_differentiable_distance", {"x": x, "y": y})

    @public_api
    def log(self, x: Numbers, y: Numbers) -> Array:
        """The tangent vector at `x` whose geodesic ends at `y`; any one, if there are many.

        It is the inverse of `exp`, and its length is their distance.

        Args:
            x, y: points, along the last axis. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).log([1, 0, 0], [0, 1, 0])[1]:.4f}")
        1.5708
        """
        return self._checked_call("_log", {"x": x, "y": y})

    @public_api
    def exp(self, x: Numbers, v: Numbers) -> Array:
        """The end of the geodesic from `x` with the tangent vector `v`.

        This is the exponential map. The geodesic has the length of `v`, and `log` is its inverse.

        Args:
            x: points, along the last axis.
            v: tangent vectors there. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).exp([1, 0, 0], [0, 1, 0])[0]:.4f}")  # cos 1
        0.5403
        """
        end = self._checked_call("_exp", {"x": x}, v=v)
        if self.curvature < 0 and (host := on_host(end)) is not None and np.isnan(host).any():
            raise ValueError("v is not finite, or leads past the limit of hyperbolic points")
        return end

    @public_api
    def to_tangent(self, x: Numbers, v: Numbers) -> Array:
        """The part of `v` that is tangent at `x`, as a network's output must be to be a score.

        This is the orthogonal projection onto the tangent space, in the metric of the space. The
        help of the space's class says what its tangent vectors are.

        Args:
            x: points, along the last axis.
            v: vectors of the surrounding space. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(sj.Sphere(2).to_tangent([0, 0, 1], [1, 2, 3]))
        [1. 2. 0.]
        """
        ambient = as_floats(v=v)[0].shape[-1:] == (self._width,)
        return self._checked_call("_to_tangent", {"x": x}, self._width if ambient else None, v=v)

    @public_api
    def transport(self, x: Numbers, y: Numbers, v: Numbers) -> Array:
        """The tangent vector `v` at `x`, carried to `y` in parallel along the geodesic of `log`.

        Its component along the geodesic turns with the geodesic, and the rest stays as it is.

        Args:
            x, y: points, along the last axis.
            v: tangent vectors at `x`. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).transport([0, 0, 1], [1, 0, 0], [2, 0, 0])[2]:.1f}")
        -2.0
        """
        return self._checked_call("_transport", {"x": x, "y": y}, v=v)

    def _checked_call(
        self, method: str, points: dict[str, Numbers], width: int | None = None, **vectors: Numbers
    ) -> Array:
        given = {name: self._widened(point) for name, point in points.items()} | vectors
        arrays = dict(zip(given, as_floats(**given), strict=True))
        for name in points:
            self._check_points(name, arrays[name])
        for name in vectors:
            self._check_shape(name, arrays[name], width or self._tangent_width)
        common_shape(**{name: array.shape[:-1] for name, array in arrays.items()})
        return _call(method, self, *([arrays[name] for name in some] for some in (points, vectors)))

    def _accept(self, x: Array) -> Array:
        """Project `x` onto the space. A point that is too far off becomes NaN."""
        return nan_unless((self._offset(x) <= TOLERANCE)[..., None], self._project(x))

    @property
    @abstractmethod
    def _factor(self) -> "ConstantCurvature":
        """The isotropic space of which it is a product. That may be the space itself."""

    @abstractmethod
    def _sum_over_factors(self, function: RadialFunction, x: Array, y: Array, tau: Array) -> Array:
        """The sum of `function(separation, tau, factor)`, as a log kernel is."""

    @abstractmethod
    def _distance(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _distance_above_zero(self, x: Array, y: Array) -> Array:
        """The distance with an epsilon under its root, so that second derivatives hold at 0."""

    @abstractmethod
    def _exp(self, x: Array, v: Array) -> Array: ...

    @abstractmethod
    def _log(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _to_tangent(self, x: Array, v: Array) -> Array: ...

    @abstractmethod
    def _transport(self, x: Array, y: Array, v: Array) -> Array: ...

    def _differentiable_distance(self, x: Array, y: Array) -> Array:
        return _distance(self, x, y)


@partial(jax.jit, static_argnums=0)
def _call(method: str, space: Geodesic, points: list[Array], vectors: list[Array]) -> Array:
    def accepted(*arrays: Array) -> Array:
        return getattr(space, method)(
            *map(space._accept, arrays[: len(points)]), *arrays[len(points) :]
        )

    return each_entry(accepted, *map(space._entries, points), *map(Entries.of_vectors, vectors))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _distance(space: Geodesic, x: Array, y: Array) -> Array:
    return space._distance(x, y)


@_distance.defjvp
@with_own_settings
def _distance_jvp(space: Geodesic, primals: Any, tangents: Any) -> tuple[Array, Array]:
    change = jax.jvp(partial(_above_zero, space), primals, tangents)[1]
    distance = _for_second_derivatives(space, *primals)
    # At an antipode rounding removes the epsilon, so the second derivative is unknown.
    closeness, slope = jax.jvp(lambda x, y: (x * y).sum(-1), primals, tangents)
    return distance, change + nan_derivative_at(distance >= space.max_distance, closeness) * slope


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _for_second_derivatives(space: Geodesic, x: Array, y: Array) -> Array:
    """The distance, which becomes an epsilon in place of 0 when it is differentiated again.

    The Hessian of its square is 2·d·(1/d) there, which needs d itself, not only its slopes.
    """
    return space._distance(x, y)


@_for_second_derivatives.defjvp
@with_own_settings
def _second_jvp(space: Geodesic, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(partial(_above_zero, space), primals, tangents)


def _above_zero(space: Geodesic, x: Array, y: Array) -> Array:
    plain = space._distance(x, y)
    return jnp.where(plain == 0, space._distance_above_zero(x, y), plain)
