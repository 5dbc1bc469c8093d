"""A surface given as the zeros of a function, with its geometry by autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import Numbers, as_floats, common_shape, nan_unless
from spherejax._core.functions import as_function, result_like
from spherejax._core.vectors import dot, norm, safe_sqrt, unit, with_derivatives_of
from spherejax.spaces.base import TOLERANCE, Space


@jax.tree_util.register_pytree_node_class
class ImplicitSurface(Space):
    """The surface f(x) = 0, for a smooth JAX function of one 3-vector.

    `f` need not be a distance, but its gradient must not vanish on the surface. `origin`, if
    given, is kept as a point on it to start from.
    """

    dim = 2

    def __init__(self, f: Callable[[Array], Array], origin: Numbers = None) -> None:
        self.f = as_function("f", f)
        point = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
        shape = result_like(self.f, point).shape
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

    def normal(self, x: Numbers) -> Array:
        """The unit normal, on the side where f grows."""
        return self._at_points("_normal", x)

    def gaussian_curvature(self, x: Numbers) -> Array:
        """K, the product of the principal curvatures."""
        return self._at_points("_curvature", x)

    def curvature_gradient(self, x: Numbers) -> Array:
        """∇K along the surface."""
        return self._at_points("_curvature_gradient", x)

    def exp(self, x: Numbers, v: Numbers) -> Array:
        """The end of the geodesic from `x` with the tangent vector `v`, in 128 RK4 steps."""
        x, v = as_floats(x=x, v=v)
        self._check_shape("v", v)
        common_shape(x=x.shape[:-1], v=v.shape[:-1])
        return self._at_points("_exp", x, v)

    @property
    def _width(self) -> int:
        return 3

    def _at_points(self, method: str, x: Numbers, *more: Array) -> Array:
        (x,) = as_floats(x=x)
        self._check_points("x", x)
        return _at_accepted(method, self, x, *more)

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

    def _accept(self, x: Array) -> Array:
        projected = _each(lambda point: self._newton(point, 4), x)
        settled = (self._gap(x) <= _rounding(x))[..., None]
        projected = with_derivatives_of(jnp.where(settled, x, projected), projected)
        return nan_unless((self._offset(x) <= TOLERANCE)[..., None], projected)

    def _gap(self, x: Array) -> Array:
        """The distance to the surface, to first order."""
        value, slope = _each(jax.value_and_grad(self._value), x)
        return abs(value) / jnp.sqrt(dot(slope, slope))

    def _strayed(self, x: Array, step: Array) -> Array:
        """Whether Newton's method failed: f may round far more coarsely than x does."""
        return self._gap(x) > 3e-3 * step + 16 * _rounding(x)

    # The methods below take one point.

    def _value(self, x: Array) -> Array:
        return jnp.asarray(self.f(x), x.dtype)

    def _normal(self, x: Array) -> Array:
        return unit(jax.grad(self._value)(x))

    def _newton(self, x: Array, iterations: int) -> Array:
        def approach(_: int, point: Array) -> Array:
            value, slope = jax.value_and_grad(self._value)(point)
            return point - slope * (value / dot(slope, slope))

        return lax.fori_loop(0, iterations, approach, x)

    def _nearest(self, target: Array) -> Array:
        """Fall onto the surface, then slide along it while that brings the target nearer."""

        def slide(_: int, x: Array) -> Array:
            offset = target - x
            damping = 1 + self._largest_curvature(x) * norm(offset)
            return self._newton(x + self._tangential(x, offset) / damping, 4)

        return lax.fori_loop(0, 40, slide, self._newton(target, 60))

    def _mean_and_gaussian(self, x: Array) -> tuple[Array, Array]:
        # The derivative of the normal has the principal curvatures and 0 as its eigenvalues.
        shape = jax.jacfwd(self._normal)(x)
        trace = shape[0, 0] + shape[1, 1] + shape[2, 2]
        return trace / 2, (trace**2 - sum(dot(shape, shape.T))) / 2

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
        return self._geodesic(x, self._tangential(x, v), jnp.ones((), x.dtype), 128)[0]

    def _geodesic(self, x: Array, v: Array, time: Array, substeps: int) -> tuple[Array, Array]:
        """Integrate x″ = −(x′·Hf·x′)·∇f/|∇f|² by the classical Runge-Kutta method."""
        h = time / substeps
        stages = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], x.dtype)

        def substep(_: int, state: Array) -> Array:
            def stage(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
                point, velocity = state + row[0] * h * sums[0]
                slope, bend = jax.jvp(jax.grad(self._value), (point,), (velocity,))
                rate = jnp.stack([velocity, -slope * (dot(velocity, bend) / dot(slope, slope))])
                return (rate, sums[1] + row[1] * rate), None

            zero = jnp.zeros_like(state)
            return state + h * lax.scan(stage, (zero, zero), stages)[0][1]

        end, heading = lax.fori_loop(0, substeps, substep, jnp.stack([x, v]))
        end = self._newton(end, 3)
        heading = self._tangential(end, heading)
        return end, heading * (norm(v) / jnp.maximum(norm(heading), 1e-15))


def _rounding(x: Array) -> Array:
    return 2 * jnp.finfo(x.dtype).eps * abs(x).max(-1)


def _each(function: Callable[..., Any], *arrays: Array) -> Any:
    """A function of single 3-vectors, over any leading axes."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    for _ in arrays[0].shape[:-1]:
        function = jax.vmap(function)
    return function(*arrays)


@jax.jit
def _offset(surface: ImplicitSurface, x: Array) -> Array:
    # A surface measured in metres may be microns across, so its own scale counts too.
    sharpness = jnp.maximum(_each(surface._largest_curvature, x), 1)
    return (surface._gap(x) - _rounding(x)) * sharpness


@partial(jax.jit, static_argnums=0)
def _at_accepted(method: str, surface: ImplicitSurface, x: Array, *more: Array) -> Array:
    return _each(getattr(surface, method), surface._accept(x), *more)
