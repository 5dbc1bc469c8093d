"""What every space offers."""

import math
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from spherejax._core.checks import Numbers, as_floats, is_traced, on_host, require
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax._xla.elementary import is_single
from spherejax.spaces.geometry import Geometry, Position

if TYPE_CHECKING:
    from spherejax.spaces.mesh.boundary import Boundary

# How far from its space a point may lie and still be accepted, after projection.
TOLERANCE = 1e-3


Floats = Array | np.ndarray


class FaceCentres(NamedTuple):
    position: Position
    radii: np.ndarray  # from each centre to its furthest corner
    components: np.ndarray  # a label for the connected component of each face


class Space(ABC):
    """A set of points, each a vector along the last axis."""

    dim: int
    max_distance: ClassVar[float] = math.inf

    # Whether the gradient of its curvature is defined. A mesh has only an estimate of it.
    _has_smooth_curvature: ClassVar[bool] = True
    # Whether users give tangent vectors in a frame that turns with the point.
    _has_body_frame: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        """Its name in stored files."""
        return type(self).__name__.lower()

    @abstractmethod
    def _geometry(self, scale: Array) -> Geometry:
        """Its geometry for batches of points, which will make moves of about this length."""

    def _ready(self, dtype: DTypeLike) -> Self:
        """The space as an argument of jitted code: any function of the user's is traced."""
        return self

    def _longest_step(self) -> float:
        """A τ beyond which one step is no longer small for the space."""
        return math.inf

    def _typical_length(self) -> float:
        """About its size, or inf if that is not known."""
        return math.sqrt(self._longest_step())

    def _point_limit(self, x: Floats) -> tuple[float, str]:
        """How far from the origin points of this float type can be, and how to say "further"."""
        return math.inf, ""

    def _chance_of_return(self, x: np.ndarray) -> float:
        """The chance that a walker which counts as escaped would come back to these points."""
        return 0.0

    def _why_lost(self, x: Floats) -> str:
        """What in the space itself can turn a moving point into NaN, if anything."""
        return ""

    def _face_centres(self, dtype: DTypeLike) -> FaceCentres | None:
        """On a mesh, where its faces are."""
        return None

    def _reflecting_boundary(self) -> "Boundary | None":
        """On a mesh with open edges, those edges."""
        return None

    def _owns(self, boundary: "Boundary") -> bool:
        return False

    def _defining_data(self) -> dict[str, Any]:
        """The arrays or functions that tell it from another space of the same name."""
        return {}

    def _largest_radius(self) -> float:
        """The radius beyond which a ball overlaps itself."""
        return self.max_distance

    def _check_center(self, name: str, center: Floats) -> None:
        """By default, the centre of a ball may be any point of the surrounding space."""
        require(name, center, np.isfinite, "finite")

    def _uniform_points(self, key: Array, count: int) -> Array:
        raise TypeError(
            f"space must be a Sphere, Rotations, Angles or a Mesh, got {self}. "
            "On a closed implicit surface, a long walk tends to the uniform law"
        )

    def _uniform_position(self, key: Array, count: int, geometry: Geometry) -> Position:
        return geometry.position_of(self._uniform_points(key, count).T)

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

    @public_api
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
        projected = _projected(self._ready(x.dtype), x)
        host = on_host(projected)
        if host is not None and not np.isfinite(host).all():
            row = np.asarray(x)[~np.isfinite(host).all(-1)][0]
            raise ValueError(f"x holds {_show(row)}, which has no nearest point on {self}")
        return projected

    @property
    def _placeholder(self) -> Any:
        """A valid point to compute with instead of a bad one."""
        return np.cos(np.arange(self._width))

    def _entries(self, x: Array, valid: Array | None = None) -> Entries:
        valid = self._offset(lax.stop_gradient(x)) <= TOLERANCE if valid is None else valid
        return Entries(x, valid, self._placeholder)

    def _can_project(self, x: Array) -> Array:
        return jnp.isfinite(x).all(-1)

    def _widened(self, x: Numbers) -> Numbers:
        """Convert half floats to float32, and project them: rounding exceeds `TOLERANCE`."""
        dtype = getattr(x, "dtype", None)
        if dtype not in (jnp.bfloat16, jnp.float16) or np.shape(x)[-1:] != (self._width,):
            return x
        with jax.core.eval_context() if not is_traced(x, self) else nullcontext():
            return _widen_and_project(self._ready(np.dtype(np.float32)), x)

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


def require_space(space: Any) -> None:
    if not isinstance(space, Space):
        raise TypeError(f"space must be a space such as sj.Sphere(2), got {space!r}")


def tiny_square(x: Array) -> float:
    """A squared length far below any step, yet whose inverse powers do not overflow."""
    return 1e-20 if is_single(x) else 1e-60


def _show(row: np.ndarray) -> str:
    return np.array2string(row, precision=5, threshold=6, separator=", ", max_line_width=10**6)


@jax.jit
def _widen_and_project(space: Space, x: Array) -> Array:
    wide, rounding = x.astype(np.float32), 4 * float(jnp.finfo(x.dtype).eps)
    near = (space._offset(lax.stop_gradient(wide)) <= rounding + TOLERANCE)[..., None]
    return jnp.where(near, space._project(jnp.where(near, wide, space._placeholder)), wide).astype(
        wide.dtype
    )


@jax.jit
def _projected(space: Space, x: Array) -> Array:
    return each_entry(space._project, space._entries(x, space._can_project(lax.stop_gradient(x))))
