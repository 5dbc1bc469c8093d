"""Longitude and latitude on the 2-sphere, in degrees.

Whole quarter turns are taken out in degrees, where that is exact. Only the rest, of at most 45°,
passes through radians, so no digits are lost at the poles or the date line.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import Numbers, as_floats, common_shape, on_host, require
from spherejax._core.masks import Entries, each_entry, masked
from spherejax._core.vectors import with_derivatives_of


def checked_degrees(lon: Numbers, lat: Numbers) -> tuple[Array, Array]:
    lon, lat = as_floats(lon=lon, lat=lat)
    common_shape(lon=lon.shape, lat=lat.shape)
    require("lon", lon, np.isfinite, "finite")
    require("lat", lat, np.isfinite, "finite")
    if (host := on_host(lat)) is not None and (abs(host) > 90).any():
        raise ValueError(
            f"lat must be from -90 to 90 degrees, got {host.flat[abs(host).argmax()]!s}. "
            "Are the arguments swapped? The longitude comes first"
        )
    return lon, lat


@jax.jit
def points_at(lon: Array, lat: Array) -> Array:
    """The unit vectors, with NaN for each invalid pair of angles."""
    return each_entry(_point, Entries(lon, jnp.isfinite(lon)), Entries(lat, abs(lat) <= 90))


def lonlat_of(point: Array) -> Array:
    """The longitude and the latitude of unit vectors, along the last axis."""
    x, y, z = point[..., 0], point[..., 1], point[..., 2]
    at_pole = (x == 0) & (y == 0)
    x = jnp.where(at_pole, 1, x)
    lon, lat = _angle(x, y), _angle(jnp.where(at_pole, 0, jnp.hypot(x, y)), z)
    angles = jnp.stack([jnp.where(lon <= -180, lon + 360, lon), lat], -1)
    # Neither angle has a derivative at a pole.
    undefined = masked(~at_pole[..., None], jnp.where(at_pole[..., None], point[..., :2], 0))
    return with_derivatives_of(angles, angles + undefined.sum(-1, keepdims=True))


def _point(lon: Array, lat: Array) -> Array:
    (x, y), (ring, z) = _cos_and_sin(lax.rem(lon, jnp.full_like(lon, 360))), _cos_and_sin(lat)
    point = jnp.stack(jnp.broadcast_arrays(ring * x, ring * y, z), -1)
    # A zero with a minus sign would move a user's own arctan2 across the date line.
    return with_derivatives_of(jnp.where(point == 0, 0, point), point)


def _cos_and_sin(degrees: Array) -> tuple[Array, Array]:
    quarters = jnp.round(degrees / 90)
    rest = jnp.radians(degrees - 90 * quarters)
    return _turned(jnp.cos(rest), jnp.sin(rest), quarters)


def _angle(x: Array, y: Array) -> Array:
    """The angle of (x, y) from the x axis, in degrees."""
    quarters = jnp.round(lax.stop_gradient(jnp.arctan2(y, x)) / (np.pi / 2))
    x, y = _turned(x, y, -quarters)
    return 90 * quarters + jnp.degrees(jnp.arctan2(y, x))


def _turned(x: Array, y: Array, quarters: Array) -> tuple[Array, Array]:
    """(x, y) after this many quarter turns anticlockwise."""
    is_odd, is_reversed = quarters % 2 == 1, quarters % 4 >= 2
    x, y = jnp.where(is_odd, -y, x), jnp.where(is_odd, x, y)
    return jnp.where(is_reversed, -x, x), jnp.where(is_reversed, -y, y)
