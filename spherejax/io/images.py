"""Reading and writing images so that their depth, transparency and colours survive.

Pillow reads JPEG and every header but TIFF's. It cuts 16-bit colour to 8 bits, so the samples of a
PNG go through imagecodecs.
"""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io import healpix
from spherejax.io.array_axes import MOST_CHANNELS, healpix_complaint, map_axis
from spherejax.io.formats import unsupported_format
from spherejax.io.netcdf import is_netcdf
from spherejax.io.netcdf_grids import read_maps, write_maps
from spherejax.io.picture import (
    ORIENTATION,
    Picture,
    UnsupportedError,
    check_single,
    check_size,
    upright,
)
from spherejax.io.png_chunks import PNG_HEADER_END, colour_chunks, profile_chunk
from spherejax.io.tiff import read_tiff, write_tiff


def read_picture(
    path: Path, channels: str | None = None, variables: Sequence[str] = (), is_image: bool = False
) -> Picture:
    """The image in a file, whose format is detected from its first bytes.

    With `is_image`, the user has said that an array is one, even if its shape is that of HEALPix.
    """
    readers: dict[tuple[bytes, ...], Any] = {
        (b"\x89PNG",): _read_png,
        (b"\xff\xd8\xff",): _read_jpeg,
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
        (b"\x93NUMPY",): partial(_read_array, channels, is_image),
    }
    with path.open("rb") as file:
        start = file.read(64)
    if is_netcdf(start):
        maps, container = read_maps(path, variables)
        return Picture(maps, ".nc", no_data=math.nan, container=container)
    if variables:
        raise ValueError(f"--variable is for netCDF files, and {path} is not one")
    read = next((reader for magic, reader in readers.items() if start.startswith(magic)), None)
    if read is None:
        if healpix.is_healpix_fits(path):
            raise ValueError(f"{path} is a HEALPix map in FITS: {healpix.CURE}")
        if start.startswith(b"\x1f\x8b"):
            raise ValueError(f"{path} is compressed: gunzip it, or for a mesh's values give --mesh")
        if kind := unsupported_format(start):
            raise ValueError(f"{path} is {kind}, and save the map with numpy.save")
        raise ValueError(
            f"{path} is not a PNG, JPEG, TIFF, netCDF or .npy file: save it as one, or for "
            "values at vertices give --mesh"
        )
    try:
        picture = read(path)
    except UnsupportedError as error:
        raise ValueError(f"{path} {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each decoder has error types of its own
        if "MAX_TEXT" in str(error):  # Pillow's limits on compressed chunks
            raise ValueError(
                f"{path} has text or a colour profile that expands past the limit of 1 MB, or "
                "64 MB in all: save it without metadata"
            ) from error
        raise ValueError(f"{path} is damaged or cannot be decoded: {error}") from error
    if picture.values.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold real numbers, but its type is {picture.values.dtype}")
    return picture


def write_picture(picture: Picture, file: BinaryIO) -> None:
    if picture.container:
        write_maps(picture.values, picture.container, file)
        return
    values = np.ascontiguousarray(picture.values)
    if picture.suffix == ".npy":
        shape, at = picture.stored_shape or values.shape, picture.row_axis
        values = values.reshape(*shape[at : at + 2], *shape[:at], *shape[at + 2 :])
        np.save(file, np.ascontiguousarray(np.moveaxis(values, (0, 1), (at, at + 1))))
    elif picture.suffix == ".png":
        encoded = import_extra("imagecodecs", "images").png_encode(values)
        file.writelines([encoded[:PNG_HEADER_END], *picture.metadata, encoded[PNG_HEADER_END:]])
    else:
        write_tiff(picture, file)


def _read_array(channels: str | None, is_image: bool, path: Path) -> Picture:
    with path.open("rb") as file:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    if not (is_image and len(shape) > 1) and (complaint := healpix_complaint(shape)):
        raise UnsupportedError(
            complaint + ". If it is an image, give --no-cyclic" * (len(shape) > 1)
        )
    if dtype.kind not in "biufO":
        raise UnsupportedError(f"must hold real numbers, but its type is {dtype}")
    at = {"first": len(shape) - 2, "last": 0, None: map_axis(shape)}[channels]
    if at is None:
        raise UnsupportedError(
            f"has the shape {shape}, whose first or last two axes may be the map: "
            "give --channels first or --channels last"
        )
    if (
        len(shape) < 2
        or 0 in shape
        or (math.prod(shape[at + 2 :]) > MOST_CHANNELS and not channels)
    ):
        raise UnsupportedError(
            f"has the shape {shape}: save it as (rows, columns), with times before them or at "
            f"most {MOST_CHANNELS} channels after them. Else give --channels, or --mesh"
        )
    check_size(shape)
    # An array holds data, not pixel levels, so integers become floats and are not rounded.
    values = np.array(np.load(path, mmap_mode="r"), float if dtype.kind in "biu" else None)
    if len(shape) > 2:
        values = np.moveaxis(values, (at, at + 1), (0, 1)).reshape(*shape[at : at + 2], -1)
    return Picture(values, ".npy", stored_shape=shape, row_axis=at)


def _read_png(path: Path) -> Picture:
    with import_extra("PIL.PngImagePlugin", "images").PngImageFile(path) as header:
        check_size((*header.size, len(header.getbands())))
        check_single(header.n_frames)
        orientation = header.getexif().get(ORIENTATION)
    data = path.read_bytes()
    # This expands palettes, depths below 8 bits, and a transparent colour.
    values = import_extra("imagecodecs", "images").png_decode(data)
    channels = np.atleast_3d(values).shape[2]
    alpha: Any = "straight" if channels in (2, 4) else None
    values = upright(values, orientation)
    return Picture(values, ".png", channels > 2, alpha, metadata=colour_chunks(data))


def _read_jpeg(path: Path) -> Picture:
    with import_extra("PIL.JpegImagePlugin", "images").JpegImageFile(path) as image:
        check_size((*image.size, len(image.getbands())))
        if image.mode not in ("L", "RGB"):
            raise UnsupportedError(f"has {image.mode} colours: convert it to RGB")
        values = upright(np.asarray(image), image.getexif().get(ORIENTATION))
        profile = image.info.get("icc_profile")
    chunks = [profile_chunk(profile)] if profile else []
    # Encoding a JPEG again would lose more, so the result is a PNG.
    return Picture(values, ".png", values.ndim == 3, metadata=chunks)
