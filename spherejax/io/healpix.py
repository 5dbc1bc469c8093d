"""Recognising HEALPix maps, whose pixels must not be taken for the rows of an image."""

import math
import re
from pathlib import Path
from typing import Any

from spherejax.io.formats import open_decompressed

CURE = "smooth it with healpy.smoothing, or regrid it to latitudes and longitudes"
_FITS_HEADERS = 2**20  # bytes


def nside_of(pixels: int) -> int | None:
    nside = math.isqrt(pixels // 12)
    return nside if nside and 12 * nside**2 == pixels else None


def nside_of_shape(shape: tuple[int, ...]) -> int | None:
    """The nside, if an axis has 12·nside² entries and the axes beside it rule out an image."""
    if len(shape) == 3 and shape[0] == 12 and shape[1] == shape[2] > 4:
        return shape[1]  # one square for each of the twelve base pixels
    for axis, pixels in sorted(enumerate(shape), key=lambda pair: -pair[1]):
        beside = [shape[i] for i in (axis - 1, axis + 1) if 0 <= i < len(shape)]
        # Twelve is too common a length to be evidence unless it is the longest.
        unlike = (pixels > 2.5 * n or (pixels > 48 and n > 2.5 * pixels) for n in beside)
        if nside_of(pixels) and all(unlike) and (pixels > 48 or pixels == max(shape)):
            return nside_of(pixels)
    return None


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
