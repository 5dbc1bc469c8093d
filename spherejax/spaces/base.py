"""What every space offers."""

import math
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import Numbers, as_floats, is_traced, on_host
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax._xla.elementary import is_single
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
    _is_flat: ClassVar[bool] = False  # so that a Gaussian step is exact

    @property
    def _name(self) -> str:
        """As stored files have it."""
        return type(self).__name__.lower()

    @property
    def _isotropic(self) -> Any:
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
        """A point with which to compute in the place of a bad one."""
        return np.cos(np.arange(self._width))

    def _entries(self, x: Array, valid: Array | None = None) -> Entries:
        valid = self._offset(lax.stop_gradient(x)) <= TOLERANCE if valid is None else valid
        return Entries(x, valid, self._placeholder)

    def _can_project(self, x: Array) -> Array:
        return jnp.isfinite(x).all(-1)

    def _widened(self, x: Numbers) -> Numbers:
        """Half floats are further off than `TOLERANCE` by rounding alone: put them back."""
        dtype = getattr(x, "dtype", None)
        if dtype not in (jnp.bfloat16, jnp.float16) or np.shape(x)[-1:] != (self._width,):
            return x
        with jax.core.eval_context() if not is_traced(x, self) else nullcontext():
            return _put_back(self._ready(np.dtype(np.float32)), x)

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
def _put_back(space: Space, x: Array) -> Array:
    wide, rounding = x.astype(np.float32), 4 * float(jnp.finfo(x.dtype).eps)
    near = (space._offset(lax.stop_gradient(wide)) <= rounding + TOLERANCE)[..., None]
    return jnp.where(near, space._project(jnp.where(near, wide, space._placeholder)), wide).astype(
        wide.dtype
    )


@jax.jit
def _projected(space: Space, x: Array) -> Array:
    return each_entry(space._project, space._entries(x, space._can_project(lax.stop_gradient(x))))
