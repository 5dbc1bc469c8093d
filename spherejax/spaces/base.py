"""What every space offers, and what the spaces of constant curvature share."""

import math
from abc import ABC, abstractmethod
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, common_shape, is_traced, nan_unless, on_host
from spherejax._core.elementary import is_single
from spherejax.spaces.mover import Mover

# How far from its space a point may lie and still be accepted, after projection.
TOLERANCE = 1e-3


class Space(ABC):
    """A set of points, each a vector along the last axis."""

    dim: int
    max_distance: ClassVar[float] = math.inf

    # What a walk asks of a space, besides its `_mover`.
    _is_smooth: ClassVar[bool] = True  # its curvature has a gradient that means something
    _is_ragged: ClassVar[bool] = False  # some points take far more work to move than others

    @property
    def _name(self) -> str:
        """As stored files have it."""
        return type(self).__name__.lower()

    @property
    def _isotropic(self) -> "ConstantCurvature | None":
        """Itself, if it looks the same from every point and in every direction."""
        return None

    @abstractmethod
    def _mover(self, scale: Array) -> Mover: ...

    def _ready(self, dtype: Any) -> Self:
        """Itself as an argument of jitted code, with any function of the user's traced."""
        return self

    def _limit(self, x: Any) -> tuple[float, str]:
        """How far from the origin points of this type can be, and words for one beyond."""
        return math.inf, ""

    def _chance_of_return(self, x: np.ndarray) -> float:
        """That a walker which counts as escaped would have come back as far as these points."""
        return 0.0

    def _cells(self, dtype: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
        """If it is made of faces: the place of each one's middle, its radius, and its piece."""
        return None

    def _why_lost(self, x: Any) -> str:
        """What in the space itself can turn a moving point into NaN, if anything."""
        return ""

    def _edge(self) -> Any:
        """Its own boundary, which reflects, if it has one."""
        return None

    def _longest_step(self) -> float:
        """A τ beyond which one step is no longer small for the space."""
        return math.inf

    def _owns(self, boundary: Any) -> bool:
        return False

    def _shape(self) -> dict[str, Any]:
        """The arrays or functions that tell it from another space of its name."""
        return {}

    @property
    @abstractmethod
    def _width(self) -> int:
        """The number of coordinates of a point."""

    @property
    def _tangent_width(self) -> int:
        return self._width

    @abstractmethod
    def _offset(self, x: Any) -> Any:
        """How far each point is off the space, relative to its size. Takes NumPy arrays too."""

    @abstractmethod
    def _project(self, x: Array) -> Array: ...

    def project(self, x: Numbers) -> Array:
        """The point of the space that stands for each ambient vector `x`.

        It is the nearest one; on an implicit surface, the nearest in its neighbourhood. On the
        hyperboloid, it has the same spatial coordinates.

        Args:
            x: vectors, along the last axis.

        >>> import spherejax as sj
        >>> print(sj.Sphere(2).project([0, 0, 5]))
        [0. 0. 1.]
        """
        (x,) = as_floats(x=x)
        self._check_shape("x", x)
        projected = _call("_project", self._ready(x.dtype), x)
        host = on_host(projected)
        if host is not None and not np.isfinite(host).all():
            row = np.asarray(x)[~np.isfinite(host).all(-1)][0]
            raise ValueError(f"x holds {_show(row)}, which has no nearest point on {self}")
        return projected

    def _check_shape(self, name: str, x: Any, width: int | None = None) -> None:
        width = width or self._width
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(
                f"{name} must have {width} coordinates on its last axis for {self}, "
                f"but its shape is {x.shape}"
            )

    def _check_points(self, name: str, x: Any) -> None:
        self._check_shape(name, x)
        host = on_host(x)
        if host is None or is_traced(self):
            return
        with np.errstate(all="ignore"):
            offset = on_host(self._offset(host))
        if offset is not None and not (offset <= TOLERANCE).all():
            row = host[~(offset <= TOLERANCE)][0]
            raise ValueError(f"{name} holds {_show(row)}, {self._why_not_a_point(row)}")

    def _why_not_a_point(self, row: np.ndarray) -> str:
        if not np.isfinite(row).all():
            return "which is not finite"
        if not row.any():
            return f"a zero vector, which is not on {self}"
        return f"which is not on {self}: put it there with space.project"


class Separation(NamedTuple):
    """How far apart two points are, in the forms that the heat kernel needs."""

    theta: Array
    gap: Array  # π − θ on a sphere, accurate where θ itself has no digits left for it
    smooth: Array  # a function of θ that is smooth in the points: cos θ, or θ²/2 on a saddle


class ConstantCurvature(Space):
    """A space that looks the same from every point and in every direction."""

    curvature: ClassVar[float]
    _uniform_cosine: ClassVar[float] = 0.0  # the constant part of `_cosine`, as a sum of modes

    @property
    def _isotropic(self) -> "ConstantCurvature":
        return self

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

    def distance(self, x: Numbers, y: Numbers) -> Array:
        """The length of the shortest geodesic between `x` and `y`.

        It comes from chords, never from an inverse cosine, so it is accurate for near and far
        points.

        Args:
            x, y: points, along the last axis. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).distance([1, 0, 0], [0, 1, 0]):.4f}")
        1.5708
        """
        return _call_on_points("_distance", self, *self._point_pair(x, y))

    def log(self, x: Numbers, y: Numbers) -> Array:
        """The tangent vector at `x` whose geodesic ends at `y`; any one, if there are many.

        It is the inverse of `exp`, and its length is their distance.

        Args:
            x, y: points, along the last axis. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).log([1, 0, 0], [0, 1, 0])[1]:.4f}")
        1.5708
        """
        return _call_on_points("_log", self, *self._point_pair(x, y))

    def exp(self, x: Numbers, v: Numbers) -> Array:
        """The end of the geodesic from `x` with the tangent vector `v`.

        On a sphere it is x·cos|v| + v·sin|v|/|v|, and on a saddle the same with cosh and sinh.

        Args:
            x: points, along the last axis.
            v: tangent vectors there. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(f"{sj.Sphere(2).exp([1, 0, 0], [0, 1, 0])[0]:.4f}")  # cos 1
        0.5403
        """
        x, v = as_floats(x=x, v=v)
        self._check_points("x", x)
        self._check_shape("v", v, self._tangent_width)
        common_shape(x=x.shape[:-1], v=v.shape[:-1])
        end = _follow(self, x, v)
        if self.curvature < 0 and (host := on_host(end)) is not None and np.isnan(host).any():
            raise ValueError("v is not finite, or leads past the limit of hyperbolic points")
        return end

    def _point_pair(self, x: Numbers, y: Numbers) -> tuple[Array, Array]:
        x, y = as_floats(x=x, y=y)
        self._check_points("x", x)
        self._check_points("y", y)
        common_shape(x=x.shape[:-1], y=y.shape[:-1])
        return x, y

    def _accept(self, x: Array) -> Array:
        """`x` projected, or NaN where it is too far off."""
        return nan_unless((self._offset(x) <= TOLERANCE)[..., None], self._project(x))

    def _shortest(self, apart: Separation) -> Array:
        """The distance that a separation stands for."""
        return apart.theta

    def _longest_step(self) -> float:
        return 2 / self.dim

    def _cosine(self, x: Array, y: Array) -> Array:
        """cos θ, or on a saddle cosh θ."""
        return (jnp.cos if self.curvature > 0 else jnp.cosh)(self._distance(x, y))

    @abstractmethod
    def _distance(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _separation(self, x: Array, y: Array) -> Separation:
        """Like `_distance`, but held a hair above 0 so that second derivatives are right there."""

    @abstractmethod
    def _exp(self, x: Array, v: Array) -> Array: ...

    @abstractmethod
    def _log(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def _tangent(self, x: Array, components: Array) -> Array:
        """The tangent vector at `x` with these `dim` components in an orthonormal frame."""

    @abstractmethod
    def _gradient(self, x: Array, partials: Array) -> Array:
        """The Riemannian gradient of a function with these partial derivatives."""


def require_space(space: Any) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"space must be a space such as sj.Sphere(2), got {space!r}")


def isotropic_named(name: Any, dim: Any) -> ConstantCurvature | None:
    """The space of constant curvature that a stored file names, if it is one."""
    kinds: list[Any] = [ConstantCurvature]
    for kind in kinds:
        kinds += kind.__subclasses__()
        if kind.__name__.lower() == name and is_dataclass(kind):
            return kind(*[dim for field in fields(kind) if field.init])  # type: ignore[operator,return-value]
    return None


def hair(x: Array) -> float:
    """A squared length far below any step, yet whose inverse powers do not overflow."""
    return 1e-20 if is_single(x) else 1e-60


def _show(row: np.ndarray) -> str:
    return np.array2string(row, precision=5, threshold=6, separator=", ", max_line_width=10**6)


@partial(jax.jit, static_argnums=0)
def _call(method: str, space: Space, *arrays: Array) -> Array:
    return getattr(space, method)(*arrays)


@partial(jax.jit, static_argnums=0)
def _call_on_points(method: str, space: ConstantCurvature, x: Array, y: Array) -> Array:
    return getattr(space, method)(space._accept(x), space._accept(y))


@jax.jit
def _follow(space: ConstantCurvature, x: Array, v: Array) -> Array:
    return space._exp(space._accept(x), v)
