"""Ready-made implicit surfaces. Their sizes are traced, so a sweep over them compiles once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from spherejax._core.checks import Numbers, as_floats, require, require_positive, require_scalar
from spherejax._core.public_api import public_host
from spherejax.spaces.implicit import ImplicitSurface

__all__ = ["catenoid", "ellipsoid", "gyroid", "red_blood_cell", "torus"]


@public_host
def torus(major: Numbers, minor: Numbers) -> ImplicitSurface:
    """A tube of radius `minor` round a circle of radius `major` about the z axis.

    Its origin is on the outer equator.

    Args:
        major, minor: in (√(x² + y²) − major)² + z² = minor².

    >>> import spherejax as sj
    >>> print(sj.surfaces.torus(2, 1).origin)
    [3. 0. 0.]
    """
    major, minor = _sizes(major=major, minor=minor)
    require("major − minor", major - minor, lambda gap: gap > 0, "positive, to leave a hole")
    return _surface(_torus, (major, minor), [major + minor, 0, 0])


@public_host
def ellipsoid(a: Numbers, b: Numbers, c: Numbers) -> ImplicitSurface:
    """The ellipsoid with these semi-axes along x, y and z. Its origin is (0, 0, c).

    Args:
        a, b, c: in (x/a)² + (y/b)² + (z/c)² = 1.

    >>> import spherejax as sj
    >>> print(sj.surfaces.ellipsoid(1, 1, 2).origin)
    [0. 0. 2.]
    """
    a, b, c = _sizes(a=a, b=b, c=c)
    return _surface(_ellipsoid, (a, b, c), [0, 0, c])


@public_host
def red_blood_cell(radius: Numbers = 3.91) -> ImplicitSurface:
    """Evans and Fung's biconcave disc about the z axis, by default in µm.

    Its origin is on the rim.

    At the default size its thickness is √(1 − s)·(0.81 + 7.83·s − 4.39·s²), with s = (x² +
    y²)/radius².

    Args:
        radius: the radius of the rim. The whole shape scales with it.

    >>> import spherejax as sj
    >>> print(sj.surfaces.red_blood_cell().origin[0])
    3.91
    """
    (radius,) = _sizes(radius=radius)
    return _surface(_red_blood_cell, (radius,), [radius, 0, 0])


@public_host
def catenoid(waist: Numbers = 1.0) -> ImplicitSurface:
    """The minimal surface of revolution about the z axis. Its origin is on the waist.

    Args:
        waist: in √(x² + y²) = waist·cosh(z/waist).

    >>> import spherejax as sj
    >>> print(sj.surfaces.catenoid(2).origin)
    [2. 0. 0.]
    """
    (waist,) = _sizes(waist=waist)
    return _surface(_catenoid, (waist,), [waist, 0, 0])


@public_host
def gyroid(period: Numbers = 1.0) -> ImplicitSurface:
    """The trigonometric approximation of the triply periodic gyroid. Its origin is (0, 0, 0).

    Args:
        period: along each axis. With 2π, it is sin x·cos y + sin y·cos z + sin z·cos x = 0.

    >>> import spherejax as sj
    >>> gyroid = sj.surfaces.gyroid(10)
    >>> print(gyroid.f(gyroid.origin))
    0.0
    """
    (period,) = _sizes(period=period)
    return _surface(_gyroid, (period,), [0 * period, 0, 0])


def _sizes(**named: Numbers) -> list[Array]:
    sizes = dict(zip(named, as_floats(**named), strict=True))
    require_positive(**sizes)
    require_scalar(**sizes)
    return list(sizes.values())


def _surface(f: Callable[..., Array], sizes: tuple[Array, ...], origin: Numbers) -> ImplicitSurface:
    (origin,) = as_floats(origin=origin)
    return ImplicitSurface(Partial(f, *sizes), origin.astype(sizes[0].dtype))


def _torus(major: Array, minor: Array, x: Array) -> Array:
    return ((jnp.sqrt(x[0] ** 2 + x[1] ** 2) - major) / minor) ** 2 + (x[2] / minor) ** 2 - 1


def _ellipsoid(a: Array, b: Array, c: Array, x: Array) -> Array:
    return (x[0] / a) ** 2 + (x[1] / b) ** 2 + (x[2] / c) ** 2 - 1


def _red_blood_cell(radius: Array, x: Array) -> Array:
    ring = (x[0] / radius) ** 2 + (x[1] / radius) ** 2
    clamped = jnp.minimum(ring, 1.3)  # well outside the cell, the polynomial would reach 0
    thickness = (0.81 + 7.83 * clamped - 4.39 * clamped**2) * (radius / 3.91)
    return (2 * x[2] / thickness) ** 2 + ring - 1


def _catenoid(waist: Array, x: Array) -> Array:
    return jnp.log((x[0] / waist) ** 2 + (x[1] / waist) ** 2) / 2 - jnp.log(jnp.cosh(x[2] / waist))


def _gyroid(period: Array, x: Array) -> Array:
    sine, cosine = jnp.sin(x * (2 * jnp.pi / period)), jnp.cos(x * (2 * jnp.pi / period))
    return sine[0] * cosine[1] + sine[1] * cosine[2] + sine[2] * cosine[0]
