"""The rotation group SO(3), as unit quaternions with the scalar last."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, on_host
from spherejax._core.components import Components
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api, public_host
from spherejax._core.series import cos_and_sinc
from spherejax._core.vectors import dot, unit
from spherejax._xla.elementary import arctan2
from spherejax.spaces.base import TOLERANCE, tiny_square
from spherejax.spaces.geodesic import Separation
from spherejax.spaces.sphere import SphereGeometry, UnitVectors


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rotations(UnitVectors):
    """SO(3) as unit quaternions (x, y, z, w). The distance is the angle of rotation.

    `q` and `-q` are one rotation. Tangent vectors are rotation vectors in the body frame.
    `to_tangent` turns a change of the quaternion into one, and leaves a rotation vector as it is.
    The Riemannian gradient, given the partial derivatives `g` of `jax.grad`, is
    `to_tangent(q, g) / 4`.

    >>> import spherejax as sj
    >>> print(sj.Rotations().origin)
    [0. 0. 0. 1.]
    """

    dim: int = field(default=3, init=False, repr=False)
    curvature: ClassVar[float] = 0.25
    max_distance: ClassVar[float] = math.pi
    _uniform_cosine: ClassVar[float] = -0.5
    _has_body_frame: ClassVar[bool] = True

    @property
    def _tangent_width(self) -> int:
        return 3

    @public_host
    def from_rotation_vector(self, v: Numbers) -> Array:
        """The rotation by the angle |v| about the axis `v`.

        Its quaternion is (sin(|v|/2)·v/|v|, cos(|v|/2)).

        Args:
            v: vectors of 3, along the last axis.

        >>> import spherejax as sj
        >>> print(f"{sj.Rotations().from_rotation_vector([0, 0, 2])[3]:.4f}")  # cos 1
        0.5403
        """
        return self.exp([0, 0, 0, 1], v)

    @public_host
    def to_rotation_vector(self, x: Numbers) -> Array:
        """The axis of `x` times its angle, which is in [0, π].

        Args:
            x: unit quaternions, along the last axis.

        >>> import spherejax as sj
        >>> print(f"{sj.Rotations().to_rotation_vector([0, 0, 0.6, 0.8])[2]:.3f}")
        1.287
        """
        return self.log([0, 0, 0, 1], x)

    @public_api
    def from_matrix(self, matrix: Numbers) -> Array:
        """The quaternion, with w ≥ 0, of each 3 × 3 rotation matrix.

        The matrix gives 4·q·qᵀ, whose largest row is normalised, so no angle is a special case.

        Args:
            matrix: on the last two axes.

        >>> import numpy as np, spherejax as sj
        >>> print(sj.Rotations().from_matrix(np.eye(3)))
        [0. 0. 0. 1.]
        """
        is_half = getattr(matrix, "dtype", None) in (jnp.bfloat16, jnp.float16)
        slack = 2 * TOLERANCE + (4 * float(jnp.finfo(matrix.dtype).eps) if is_half else 0)
        (matrix,) = as_floats(matrix=matrix)
        if matrix.shape[-2:] != (3, 3):
            raise ValueError(f"matrix must end in two axes of 3, but its shape is {matrix.shape}")
        host = on_host(matrix)
        if host is not None and not (good := _is_rotation(host, np, slack)).all():
            bad = host[~good][0].astype(float)
            raise ValueError(
                "matrix must be a rotation (orthogonal, with determinant +1), got one with the "
                f"determinant {np.cross(*bad[:2]) @ bad[2]:.4g} and rows {bad.round(4).tolist()}"
            )
        return _from_matrix(matrix, slack)

    @public_api
    def to_matrix(self, x: Numbers) -> Array:
        """The 3 × 3 matrix that takes body coordinates to laboratory ones.

        Args:
            x: unit quaternions, along the last axis.

        >>> import spherejax as sj
        >>> print(sj.Rotations().to_matrix([0, 0, 1, 0]).diagonal())  # half a turn about z
        [-1. -1.  1.]
        """
        (x,) = as_floats(x=self._widened(x))
        self._check_points("x", x)
        return _to_matrix(x)

    @staticmethod
    @public_api
    def compose(p: Numbers, q: Numbers) -> Array:
        """The rotation `q` and then `p`: the quaternion product p·q, which is SciPy's `p * q`.

        Its matrix is that of `p` times that of `q`.

        Args:
            p, q: unit quaternions, along the last axis. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(sj.Rotations.compose([1, 0, 0, 0], [0, 1, 0, 0]))  # i·j = k
        [0. 0. 1. 0.]
        """
        return Rotations()._checked_call("_compose", {"p": p, "q": q})

    @staticmethod
    @public_api
    def inverse(q: Numbers) -> Array:
        """The rotation that undoes `q`: its conjugate, (−x, −y, −z, w).

        Args:
            q: unit quaternions, along the last axis.

        >>> import spherejax as sj
        >>> print(sj.Rotations.inverse([0.5, 0.5, 0.5, 0.5]))
        [-0.5 -0.5 -0.5  0.5]
        """
        return Rotations()._checked_call("_inverse", {"q": q})

    @staticmethod
    @public_api
    def apply(q: Numbers, v: Numbers) -> Array:
        """The vector `v` rotated by `q`, q·v·q⁻¹: from body coordinates to laboratory ones.

        Args:
            q: unit quaternions, along the last axis.
            v: vectors of 3. Leading axes broadcast.

        >>> import spherejax as sj
        >>> print(sj.Rotations.apply([0.5, 0.5, 0.5, 0.5], [1, 2, 3]))  # 120° about (1, 1, 1)
        [3. 1. 2.]
        """
        return Rotations()._checked_call("_apply", {"q": q}, v=v)

    def _compose(self, p: Array, q: Array) -> Array:
        return q[..., 3:] * p + 2 * quaternion_velocity(p, q[..., :3])

    def _inverse(self, q: Array) -> Array:
        return jnp.concatenate([-q[..., :3], q[..., 3:]], -1)

    def _apply(self, q: Array, v: Array) -> Array:
        swept = 2 * jnp.cross(q[..., :3], v)
        return v + q[..., 3:] * swept + jnp.cross(q[..., :3], swept)

    def _geometry(self, scale: Array) -> "RotationsGeometry":
        return RotationsGeometry(self, scale)

    def _distance(self, x: Array, y: Array) -> Array:
        chords = self._chords(x, y)
        return 4 * arctan2(jnp.minimum(*chords), jnp.maximum(*chords))

    def _shortest(self, apart: Separation) -> Array:
        return 2 * jnp.minimum(apart.theta, apart.gap)

    def _exp(self, x: Array, v: Array) -> Array:
        cos, sinc = cos_and_sinc(dot(v, v) / 4, 1)
        return cos[..., None] * x + sinc[..., None] * quaternion_velocity(x, v)

    def _log(self, x: Array, y: Array) -> Array:
        y = jnp.where(dot(x, y)[..., None] < 0, -y, y)
        axis = 2 * self._gradient(x, y - x)
        sine = jnp.sqrt(dot(axis, axis) + tiny_square(x))
        return axis * (2 * arctan2(sine, dot(x, y)) / sine)[..., None]

    def _tangent(self, x: Array, local: Array) -> Array:
        return local

    def _to_tangent(self, x: Array, v: Array) -> Array:
        return v + jnp.zeros_like(x[..., :3]) if v.shape[-1] == 3 else 4 * self._gradient(x, v)

    def _transport(self, x: Array, y: Array, v: Array) -> Array:
        # Seen from the turning body, a parallel vector turns back by half the angle.
        way = self._log(x, y)
        cos, sinc = (f[..., None] for f in cos_and_sinc(dot(way, way) / 16, 1))
        swept = sinc / 2 * jnp.cross(way, v)
        return v - cos * swept + sinc / 4 * jnp.cross(way, swept)

    def _gradient(self, x: Array, partials: Array) -> Array:
        # Half the vector part of conj(x)·partials: the transpose of `quaternion_velocity`.
        u, w, p, s = x[..., :3], x[..., 3:], partials[..., :3], partials[..., 3:]
        return (w * p - s * u - jnp.cross(u, p)) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RotationsGeometry(SphereGeometry):
    can_reflect_in_ball: ClassVar[bool] = False  # a ball of rotations is two caps

    def velocity(self, position: Components, field: Array) -> Components:
        return super().velocity(position, quaternion_velocity(self.points(position).T, field.T).T)

    def _shortest_chords(self, near: Array, far: Array) -> tuple[Array, Array]:
        return jnp.minimum(near, far), jnp.maximum(near, far)


def quaternion_velocity(x: Array, v: Array) -> Array:
    """dx/dt = x·v/2 of a quaternion that turns at the body-frame angular velocity `v`."""
    u, w = x[..., :3], x[..., 3:]
    return jnp.concatenate([w * v + jnp.cross(u, v), -dot(u, v)[..., None]], -1) / 2


def _is_rotation(m: Any, xp: Any, slack: float) -> Any:
    gram = (m[..., :, None, :] * m[..., None, :, :]).sum(-1)
    determinant = dot(m[..., 0, :], xp.cross(m[..., 1, :], m[..., 2, :]))
    error = abs(gram - xp.eye(3, dtype=m.dtype)).max((-2, -1))
    return (error <= slack) & (determinant > 0)


@jax.jit
def _to_matrix(x: Array) -> Array:
    return each_entry(_matrix, Rotations()._entries(x))


@partial(jax.jit, static_argnums=1)
def _from_matrix(m: Array, slack: float) -> Array:
    return each_entry(_quaternion, Entries(m, _is_rotation(m, jnp, slack), np.eye(3)))


def _matrix(x: Array) -> Array:
    space, axes = Rotations(), jnp.eye(3, dtype=x.dtype)
    return jnp.swapaxes(space._apply(space._accept(x)[..., None, :], axes), -1, -2)


def _quaternion(m: Array) -> Array:
    # The entries of 4·q·qᵀ are linear in the matrix. Its largest row is the best multiple of q.
    trace = (m[..., 0, 0] + m[..., 1, 1] + m[..., 2, 2])[..., None]
    twist = jnp.stack([m[..., j, i] - m[..., i, j] for i, j in ((1, 2), (2, 0), (0, 1))], -1)
    block = m + jnp.swapaxes(m, -1, -2) + (1 - trace[..., None]) * jnp.eye(3, dtype=m.dtype)
    upper_rows = jnp.concatenate([block, twist[..., None]], -1)
    last_row = jnp.concatenate([twist, 1 + trace], -1)
    outer = jnp.concatenate([upper_rows, last_row[..., None, :]], -2)
    best = jnp.argmax(jnp.diagonal(outer, axis1=-2, axis2=-1), -1)
    q = unit(jnp.take_along_axis(outer, best[..., None, None], -2)[..., 0, :])
    return jnp.where(q[..., 3:] < 0, -q, q)
