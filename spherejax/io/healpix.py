"""Recognising HEALPix maps, whose pixels must not be taken for the rows of an image."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from spherejax.io.formats import open_decompressed

CURE = "smooth it with healpy.smoothing, or regrid it to latitudes and longitudes"
_GRID_RATIOS = 2, 3 / 2, 4 / 3  # columns for each row, in the grids of climate models
_BROKEN_SEAM = 4  # times the usual squared step between columns
_FITS_HEADERS = 2**20  # bytes


def nside_of(pixels: int) -> int | None:
    nside = math.isqrt(pixels // 12)
    return nside if nside and 12 * nside**2 == pixels else None


def nside_of_shape(shape: tuple[int, ...]) -> int | None:
    """The nside, if an axis has 12·nside² entries and the axes beside it rule out an image."""
    if len(shape) == 3 and shape[0] == 12 and shape[1] == shape[2] > 4:
        # There is one square for each of the twelve base pixels.
        return shape[1] if shape[1].bit_count() == 1 else None
    if shape[1:] == (1,) and shape[0] <= 192:  # zonal means have 48 or 192 latitudes
        return None
    for axis, pixels in sorted(enumerate(shape), key=lambda pair: -pair[1]):
        # Twelve is too common a length to be evidence unless it is the longest.
        if not (nside := nside_of(pixels)) or (pixels <= 48 and pixels < max(shape)):
            continue
        beside = max((shape[i] for i in (axis - 1, axis + 1) if 0 <= i < len(shape)), default=0)
        is_tall = axis == len(shape) - 1 and beside > 2.5 * pixels
        if beside <= max(3, pixels / 32) or (
            _is_usual(nside) and (pixels >= 8 * beside or is_tall)
        ):
            return nside
    return None


def may_be_healpix(shape: tuple[int, ...], values: np.ndarray | None) -> bool:
    """Whether a side is as long as a usual HEALPix map, in an array that is unlike a global grid.

    The last column of a grid lies beside the first. The last pixel of HEALPix is far from it.
    """
    rows, columns = shape[:2]
    may_be_pixels = [_is_usual(nside_of(side) or 0) for side in shape]
    if not rows <= columns <= 2.5 * rows:
        return any(may_be_pixels)
    if not any(may_be_pixels[:2]):
        return False
    is_odd = not any(abs(columns - ratio * rows) <= 4 for ratio in _GRID_RATIOS)
    if values is None:
        return is_odd
    with np.errstate(all="ignore"):
        values = values.reshape(rows, columns, -1)[..., 0].astype(float)
        steps = np.nansum((np.roll(values, -1, 1) - values) ** 2, axis=0)
        across = np.nansum((np.roll(values, columns // 3, 1) - values) ** 2, axis=0)
    # A seam that looks whole proves nothing if any two columns differ as much as neighbours do.
    is_rough = not steps.sum() < across.sum() / 8
    return bool(steps[-1] > _BROKEN_SEAM * np.quantile(steps, 0.75) > 0 or (is_odd and is_rough))


def _is_usual(nside: int) -> bool:
    return nside >= 4 and nside.bit_count() == 1


def is_declared_healpix(array: Any) -> bool:
    """Whether an `xarray.DataArray` or one of its coordinates names HEALPix as its grid."""
    for owner in (array, *array.coords.values()):
        attrs = owner.attrs
        grids = [attrs.get(key) for key in ("grid_mapping_name", "grid_name", "standard_name")]
        if any(str(word).lower().startswith("healpix") for word in (*grids, *attrs)):
            return True
    return False


def is_healpix_fits(path: Path) -> bool:
    """Whether a FITS file, perhaps compressed by gzip, has the keywords of a HEALPix map."""
    try:
        with open_decompressed(path) as file:
            start = file.read(_FITS_HEADERS)
    except ValueError:
        return False
    return start.startswith(b"SIMPLE  =") and bool(re.search(rb"= +'HEALPIX|NSIDE   =", start))
