"""A surface given as the zeros of a function, with its geometry by autodiff."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.checks import Numbers, as_floats, common_shape, nan_unless
from spherejax._core.components import Components, per_walker
from spherejax._core.functions import Traced, like, stamped, traced_array
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api, public_host
from spherejax._core.vectors import dot, norm, safe_sqrt, unit, with_derivatives_of
from spherejax._xla.compiling import quickly_compiled
from spherejax.spaces.base import TOLERANCE, Space
from spherejax.spaces.geometry import Geometry
from spherejax.spaces.sphere import Sphere

_EXP_STEPS = 256


@jax.tree_util.register_pytree_node_class
class ImplicitSurface(Space):
    """The surface f(x) = 0, for a smooth JAX function of one 3-vector.

    Args:
        f: the function. It need not be a distance, but its gradient must not vanish on the surface.
        origin: a point on the surface, kept as a place to start from.

    >>> import spherejax as sj
    >>> ball = sj.ImplicitSurface(lambda x: (x**2).sum() - 4)
    >>> print(f"{ball.gaussian_curvature([0, 0, 2]):.2f}")
    0.25
    """

    dim = 2

    @public_host
    def __init__(self, f: Callable[[Array], Array], origin: Numbers = None) -> None:
        point = like(jnp.result_type(float), 3)
        self.f = stamped("f", f, point)
        shape = traced_array("f", f, point).result.shape
        if shape:
            raise ValueError(f"f must return one number for one 3-vector, but it returned {shape}")
        self.origin = None if origin is None else as_floats(origin=origin)[0]

    def __repr__(self) -> str:
        return "the implicit surface"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.f, self.origin), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "ImplicitSurface":
        surface = object.__new__(cls)
        surface.f, surface.origin = leaves
        return surface

    @public_api
    def normal(self, x: Numbers) -> Array:
        """The unit normal ∇f/|∇f|, on the side where f grows.

        Args:
            x: points of the surface, along the last axis.

        >>> import spherejax as sj
        >>> torus = sj.surfaces.torus(2, 1)
        >>> print(f"{torus.normal([1, 0, 0])[0]:.1f}")
        -1.0
        """
        return self._at_points("_normal", x)

    @public_api
    def gaussian_curvature(self, x: Numbers) -> Array:
        """K, the product of the principal curvatures.

        They are the eigenvalues of the derivative of the normal, which autodiff gives.

        Args:
            x: points of the surface, along the last axis.

        >>> import spherejax as sj
        >>> torus = sj.surfaces.torus(2, 1)
        >>> print(f"{torus.gaussian_curvature([3, 0, 0]):.3f}")
        0.333
        """
        return self._at_points("_curvature", x)

    @public_api
    def curvature_gradient(self, x: Numbers) -> Array:
        """∇K along the surface, by autodiff.

        Args:
            x: points of the surface, along the last axis.

        >>> import spherejax as sj
        >>> torus = sj.surfaces.torus(2, 1)
        >>> print(f"{torus.curvature_gradient([2, 0, 1])[0]:.2f}")
        0.50
        """
        return self._at_points("_curvature_gradient", x)

    @public_api
    def exp(self, x: Numbers, v: Numbers) -> Array:
        """The end of the geodesic from `x` with the tangent vector `v`, in 256 steps of order 4.

        Args:
            x: points of the surface, along the last axis.
            v: tangent vectors there. Leading axes broadcast.

        >>> import numpy as np, spherejax as sj
        >>> torus = sj.surfaces.torus(2, 1)
        >>> print(f"{torus.exp([3, 0, 0], [0, 0, np.pi])[0]:.3f}")  # half way round the tube
        1.000
        """
        x, v = as_floats(x=self._widened(x), v=v)
        self._check_shape("v", v)
        common_shape(x=x.shape[:-1], v=v.shape[:-1])
        return self._at_points("_exp", x, v)

    @property
    def _width(self) -> int:
        return 3

    def _at_points(self, method: str, x: Numbers, *more: Array) -> Array:
        (x,) = as_floats(x=self._widened(x))
        ready = self._ready(x.dtype)
        ready._check_points("x", x)
        return _at_accepted(method, ready, x, *more)

    def _ready(self, dtype: Any) -> "ImplicitSurface":
        if isinstance(self.f, Traced):
            return self
        return self.tree_unflatten(None, (traced_array("f", self.f, like(dtype, 3)), self.origin))

    def _geometry(self, scale: Array) -> "ImplicitGeometry":
        return ImplicitGeometry(self, scale)

    def _defining_data(self) -> dict[str, Any]:
        return {"f": self.f}

    def _offset(self, x: Any) -> Array:
        return _offset(self, x)

    def _why_not_a_point(self, row: np.ndarray) -> str:
        if not np.isfinite(row).all():
            return "which is not finite"
        if not np.any(jax.grad(self._value)(row)):
            return "where the gradient of f vanishes, so that the surface has no normal"
        return "which is not on the surface: put it there with space.project"

    def _project(self, x: Array) -> Array:
        projected = _each(self._nearest, x)
        return nan_unless((self._offset(projected) <= TOLERANCE)[..., None], projected)

    def _can_project(self, x: Array) -> Array:
        return jnp.isfinite(self._project(x)).all(-1)

    def _entries(self, x: Array, valid: Array | None = None) -> Entries:
        """No point of the surface is known beforehand, so a valid one of `x` is the placeholder."""
        x, valid, _ = super()._entries(x, valid)
        rows = jax.lax.stop_gradient(x).reshape(-1, 3)
        return Entries(x, valid, rows[valid.argmax()] if len(rows) else 0)

    def _accept(self, x: Array) -> Array:
        projected = _each(lambda point: self._newton(point, 4), x)
        settled = (self._distance_to_surface(x) <= _rounding(x))[..., None]
        projected = with_derivatives_of(jnp.where(settled, x, projected), projected)
        return nan_unless((self._offset(x) <= TOLERANCE)[..., None], projected)

    def _distance_to_surface(self, x: Array) -> Array:
        """The distance to the surface, to first order."""
        value, slope = _each(jax.value_and_grad(self._value), x)
        return abs(value) / jnp.sqrt(dot(slope, slope))

    # The methods below take one point. Those that a step calls often are jitted, to be traced once.

    def _value(self, x: Array) -> Array:
        return jnp.asarray(self.f(x), x.dtype)

    @jax.jit
    def _normal(self, x: Array) -> Array:
        return unit(jax.grad(self._value)(x))

    def _newton(self, x: Array, iterations: int) -> Array:
        return lax.fori_loop(0, iterations, lambda _, point: self._newton_step(point)[0], x)

    def _nearest(self, target: Array) -> Array:
        """Reach the surface by Newton's method, and then descend along it towards the target."""

        def slide(_: int, x: Array) -> Array:
            offset = target - x
            damping = 1 + self._largest_curvature(x) * norm(offset)
            return self._newton(x + self._tangential(x, offset) / damping, 4)

        return lax.fori_loop(0, 40, slide, self._newton(target, 60))

    @jax.jit
    def _mean_and_gaussian(self, x: Array) -> tuple[Array, Array]:
        """Both curvatures, from the shape operator: the tangential Hessian of f over |∇f|."""
        slope, along = jax.linearize(jax.grad(self._value), x)
        a, b, c = (along(axis) for axis in np.eye(3, dtype=x.dtype))
        shrink = 1 / jnp.sqrt(dot(slope, slope))
        (xx, xy, xz), (yy, yz), zz = a * shrink, b[1:] * shrink, c[2] * shrink
        u, v, w = slope * shrink
        across = u * u * xx + v * v * yy + w * w * zz + 2 * (u * v * xy + u * w * xz + v * w * yz)
        minors = (
            u * u * (yy * zz - yz * yz) + v * v * (xx * zz - xz * xz) + w * w * (xx * yy - xy * xy)
        )
        mixed = (
            u * v * (xz * yz - xy * zz) + u * w * (xy * yz - xz * yy) + v * w * (xy * xz - xx * yz)
        )
        return (xx + yy + zz - across) / 2, minors + 2 * mixed

    def _curvature(self, x: Array) -> Array:
        return self._mean_and_gaussian(x)[1]

    def _largest_curvature(self, x: Array) -> Array:
        mean, gaussian = self._mean_and_gaussian(x)
        return abs(mean) + safe_sqrt(mean**2 - gaussian)

    def _curvature_gradient(self, x: Array) -> Array:
        return self._tangential(x, jax.grad(self._curvature)(x))

    def _tangential(self, x: Array, v: Array) -> Array:
        normal = self._normal(x)
        return v - dot(normal, v) * normal

    def _exp(self, x: Array, v: Array) -> Array:
        h = jnp.full((), 1 / _EXP_STEPS, x.dtype)
        state = lax.fori_loop(
            0,
            _EXP_STEPS,
            lambda _, now: self._geodesic_step(now[0], now[1], h),
            (x, self._tangential(x, v)),
        )
        return self._newton(state[0], 3)

    @jax.jit
    def _geodesic_step(self, x: Array, v: Array, h: Array) -> tuple[Array, Array]:
        """One Runge-Kutta-Nyström step of x″ = −(x′·Hf·x′)·∇f/|∇f|², of order 4."""
        kick = partial(self._kick, h)
        first = kick(x, v)
        middle = x + h * (0.5 * v + 0.25 * first)
        second = kick(middle, v + first)
        third = kick(middle, v + second)
        last = kick(x + h * (v + third), v + 2 * third)
        end = x + h * (v + (first + second + third) * (1 / 3))
        return end, v + (first + 2 * (second + third) + last) * (1 / 3)

    @jax.jit
    def _kick(self, h: Array, x: Array, v: Array) -> Array:
        slope, change = jax.jvp(jax.grad(self._value), (x,), (v,))
        return slope * (dot(v, change) * (-0.5 * h) / dot(slope, slope))

    @jax.jit
    def _newton_step(self, x: Array) -> tuple[Array, Array]:
        """One step of Newton's method, and its squared length."""
        value, slope = jax.value_and_grad(self._value)(x)
        ratio = value / dot(slope, slope)
        return x - slope * ratio, value * ratio


def _rounding(x: Array) -> Array:
    return 2 * jnp.finfo(x.dtype).eps * abs(x).max(-1)


def _each(function: Callable[..., Any], *arrays: Array) -> Any:
    """A function of single 3-vectors, over any leading axes."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    for _ in arrays[0].shape[:-1]:
        function = jax.vmap(function)
    return function(*arrays)


@quickly_compiled
def _offset(surface: ImplicitSurface, x: Array) -> Array:
    # A surface measured in metres may be microns across, so its own scale counts too.
    inverse_length = jnp.maximum(_each(surface._largest_curvature, x), 1)
    return (surface._distance_to_surface(x) - _rounding(x)) * inverse_length


@partial(jax.jit, static_argnums=0)
def _at_accepted(method: str, surface: ImplicitSurface, x: Array, *more: Array) -> Array:
    def accepted(x: Array, *more: Array) -> Array:
        return _each(getattr(surface, method), surface._accept(x), *more)

    return each_entry(accepted, surface._entries(x), *map(Entries.of_vectors, more))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ImplicitGeometry(Geometry):
    """Geodesics are integrated numerically, and each end is projected back onto the surface."""

    space: ImplicitSurface

    def position_of(self, points: Array) -> Components:
        return self.split(self.space._accept(points.T).T)

    def to_tangent(self, position: Components, vector: Components) -> Components:
        return self.split(
            per_walker(self.space._tangential)(*map(components.join, (position, vector)))
        )

    def from_frame(self, position: Components, local: Components) -> Components:
        def one(x: Array, local: Array) -> Array:
            return Sphere(2)._tangent(self.space._normal(x), local)

        return self.split(per_walker(one)(*map(components.join, (position, local))))

    @jax.jit
    def curvature(self, position: Components) -> tuple[Array, Components]:
        def one(x: Array) -> tuple[Array, Array]:
            return self.space._curvature(x), self.space._curvature_gradient(x)

        curvature, slope = per_walker(one)(components.join(position))
        return curvature, self.split(slope)

    @jax.jit
    def advance(
        self, position: Components, direction: Components, length: Array
    ) -> tuple[Components, Components]:
        """Take two steps of order 4. One would keep the weak order 2, but double a walk's error."""

        def follow(x: Array, u: Array, length: Array, scale: Array) -> tuple[Array, Array]:
            middle, heading = self.space._geodesic_step(x, u, length / 2)
            end, heading = self.space._geodesic_step(middle, heading, length / 2)
            end, found = self._back_on_surface(end, scale)
            heading = self.space._tangential(end, heading)
            heading *= jnp.sqrt(dot(u, u) / jnp.maximum(dot(heading, heading), 1e-30) + 1e-30)
            return jnp.where(found, end, x), jnp.where(found, heading, u)

        end, heading = per_walker(follow)(
            *map(components.join, (position, direction)), length, self._scales(position)
        )
        return self.split(end), self.split(heading)

    def across(self, position: Components, vector: Components) -> Components:
        normal = self.split(per_walker(self.space._normal)(components.join(position)))
        return components.cross(normal, vector)

    def advance_with(
        self, position: Components, direction: Components, length: Array, vector: Components
    ) -> tuple[Components, Components, Components]:
        """The vector keeps its angle to the geodesic."""
        end, later = self.advance(position, direction, length)
        along, aside = (
            components.inner(vector, a) for a in (direction, self.across(position, direction))
        )
        moved = components.combined(along, later, aside, self.across(end, later))
        return end, later, components.select(length > 0, moved, vector)

    @jax.jit
    def retract(self, position: Components, vector: Components) -> Components:
        def one(x: Array, v: Array, scale: Array) -> Array:
            end, found = self._back_on_surface(x + v, scale)
            return jnp.where(found, end, x)

        return self.split(
            per_walker(one)(*map(components.join, (position, vector)), self._scales(position))
        )

    def squared_curvature(self, position: Components) -> Array:
        return per_walker(self.space._largest_curvature)(components.join(position)) ** 2

    def _scales(self, position: Components) -> Array:
        return jnp.broadcast_to(self.scale, position[0].shape)

    def _back_on_surface(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """Project a point back onto the surface, and say whether that converged or gave NaN.

        A step far too long for the surface may not find it again. The caller rejects it, and
        `simulate` warns that steps are too long. The bound is loose, since f may round far more
        coarsely than x does.
        """
        for _ in range(3):
            x, square = self.space._newton_step(x)
        return x, ~(square > (3e-3 * scale + 16 * _rounding(x)) ** 2)
