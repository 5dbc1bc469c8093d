"""Reading and writing images so that their depth, transparency and colours survive.

Pillow reads JPEG and every header but TIFF's. It cuts 16-bit colour to 8 bits, so the samples of a
PNG go through imagecodecs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from spherejax._core.checks import import_extra
from spherejax._core.user_warnings import warn
from spherejax.io import geotiff, healpix
from spherejax.io.array_axes import MOST_CHANNELS, healpix_complaint, map_axis
from spherejax.io.formats import unsupported_format
from spherejax.io.netcdf import is_netcdf
from spherejax.io.netcdf_grids import Container, read_maps, write_maps
from spherejax.io.png_chunks import PNG_HEADER_END, colour_chunks, profile_chunk

MOST_VALUES = 2**27  # 8192 × 4096 with four channels
_ORIENTATION, _ICC_PROFILE = 274, 34675


@dataclass(frozen=True)
class Picture:
    """Upright samples, (rows, columns[, channels]), and what is needed to store them again."""

    values: np.ndarray
    suffix: str  # of the format to write
    is_colour: bool = False
    alpha: Literal["straight", "premultiplied"] | None = None  # follows the grey or the colours
    no_data: float | None = None  # the value of a masked cell, besides NaN
    metadata: list[Any] = field(default_factory=list)  # PNG chunks or TIFF tags to carry over
    poles: bool | None = None
    cyclic: bool | None = None
    stored_shape: tuple[int, ...] = ()  # of a .npy array, whose rows are on `row_axis`
    row_axis: int = 0
    container: Container | None = field(default=None, kw_only=True)  # the rest of a netCDF file
    mask: np.ndarray | None = field(default=None, kw_only=True)  # GDAL's: True where no data are

    @property
    def alpha_channel(self) -> int:
        return 3 if self.is_colour else 1


class _UnsupportedError(ValueError):
    """The file is valid, but holds something that cannot be smoothed."""


def read_picture(
    path: Path, channels: str | None = None, variables: Sequence[str] = (), is_image: bool = False
) -> Picture:
    """The image in a file, whose format is detected from its first bytes.

    With `is_image`, the user has said that an array is one, even if its shape is that of HEALPix.
    """
    readers: dict[tuple[bytes, ...], Any] = {
        (b"\x89PNG",): _read_png,
        (b"\xff\xd8\xff",): _read_jpeg,
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _read_tiff,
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
    except _UnsupportedError as error:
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
        extra = ["unspecified"] * (np.atleast_3d(values).shape[2] - picture.alpha_channel)
        if picture.alpha:
            extra[0] = "unassalpha" if picture.alpha == "straight" else "assocalpha"
        tags = [tag for tag in picture.metadata if tag[0] != geotiff.NO_DATA_TAG]
        if picture.no_data is not None:
            tags.append((geotiff.NO_DATA_TAG, "s", 0, f"{picture.no_data:.17g}", True))
        with import_extra("tifffile", "images").TiffWriter(file) as tiff:
            write = partial(tiff.write, compression="zlib", metadata=None)
            write(
                values,
                photometric="rgb" if picture.is_colour else "minisblack",
                planarconfig="contig" if values.ndim == 3 else None,
                extrasamples=extra or None,
                extratags=tags,
            )
            if picture.mask is not None:
                write(~picture.mask, photometric="mask", subfiletype=geotiff.MASK_PAGE)


def _read_array(channels: str | None, is_image: bool, path: Path) -> Picture:
    with path.open("rb") as file:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    if not (is_image and len(shape) > 1) and (complaint := healpix_complaint(shape)):
        raise _UnsupportedError(
            complaint + ". If it is an image, give --no-cyclic" * (len(shape) > 1)
        )
    if dtype.kind not in "biufO":
        raise _UnsupportedError(f"must hold real numbers, but its type is {dtype}")
    at = {"first": len(shape) - 2, "last": 0, None: map_axis(shape)}[channels]
    if at is None:
        raise _UnsupportedError(
            f"has the shape {shape}, whose first or last two axes may be the map: "
            "give --channels first or --channels last"
        )
    if (
        len(shape) < 2
        or 0 in shape
        or (math.prod(shape[at + 2 :]) > MOST_CHANNELS and not channels)
    ):
        raise _UnsupportedError(
            f"has the shape {shape}: save it as (rows, columns), with times before them or at "
            f"most {MOST_CHANNELS} channels after them. Else give --channels, or --mesh"
        )
    _check_size(shape)
    # An array holds data, not pixel levels, so integers become floats and are not rounded.
    values = np.array(np.load(path, mmap_mode="r"), float if dtype.kind in "biu" else None)
    if len(shape) > 2:
        values = np.moveaxis(values, (at, at + 1), (0, 1)).reshape(*shape[at : at + 2], -1)
    return Picture(values, ".npy", stored_shape=shape, row_axis=at)


def _read_png(path: Path) -> Picture:
    with import_extra("PIL.PngImagePlugin", "images").PngImageFile(path) as header:
        _check_size((*header.size, len(header.getbands())))
        _check_single(header.n_frames)
        orientation = header.getexif().get(_ORIENTATION)
    data = path.read_bytes()
    # This expands palettes, depths below 8 bits, and a transparent colour.
    values = import_extra("imagecodecs", "images").png_decode(data)
    channels = np.atleast_3d(values).shape[2]
    alpha: Any = "straight" if channels in (2, 4) else None
    values = _upright(values, orientation)
    return Picture(values, ".png", channels > 2, alpha, metadata=colour_chunks(data))


def _read_jpeg(path: Path) -> Picture:
    with import_extra("PIL.JpegImagePlugin", "images").JpegImageFile(path) as image:
        _check_size((*image.size, len(image.getbands())))
        if image.mode not in ("L", "RGB"):
            raise _UnsupportedError(f"has {image.mode} colours: convert it to RGB")
        values = _upright(np.asarray(image), image.getexif().get(_ORIENTATION))
        profile = image.info.get("icc_profile")
    chunks = [profile_chunk(profile)] if profile else []
    # Encoding a JPEG again would lose more, so the result is a PNG.
    return Picture(values, ".png", values.ndim == 3, metadata=chunks)


def _read_tiff(path: Path) -> Picture:
    import_extra("imagecodecs", "images")  # tifffile needs it for LZW and JPEG
    with geotiff.quiet_about_no_data(), import_extra("tifffile", "images").TiffFile(path) as tiff:
        page = tiff.pages.first
        _check_size(max(page.shape, page.chunks, key=math.prod))  # a tile is expanded whole
        full = [other for other in tiff.pages if not other.is_reduced]
        images = [other for other in full if not other.is_mask]
        _check_single(max(len(images), tiff.series[0].size // page.size, page.imagedepth))
        no_data = geotiff.declared_no_data(path, page)
        if no_data is not None and geotiff.can_hold(page.dtype, no_data):
            page.nodata = page.dtype.type(no_data)  # absent tiles are filled with this
        values = page.asarray()
        if page.axes.startswith("S"):
            values = np.moveaxis(values, 0, -1)
        picture = _interpret_tiff(page, values, no_data)
        mask = _tiff_mask(path, [other for other in full if other.is_mask], values.shape[:2])
        orientation = page.tags.valueof(_ORIENTATION, 1)
        kept = _ICC_PROFILE, *(geotiff.GEOTIFF_TAGS if orientation == 1 else ())
        tags = [geotiff.carried_tag(tiff, tag) for tag in list(page.tags) if tag.code in kept]
        try:
            layout = geotiff.tagged_layout({tag[0]: tag[3] for tag in tags}, *values.shape[:2])
        except ValueError as error:
            raise _UnsupportedError(error) from None
    poles, cyclic = layout or (None, None)
    upright = _upright(picture.values, orientation)
    mask = None if mask is None else _upright(mask, orientation)
    return replace(picture, values=upright, metadata=tags, poles=poles, cyclic=cyclic, mask=mask)


def _tiff_mask(path: Path, pages: list[Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """The cells that GDAL's mask leaves out. It is a page of the file, or else in NAME.tif.msk."""
    if not pages:
        if not (beside := path.with_name(path.name + ".msk")).is_file():
            return None
        with import_extra("tifffile", "images").TiffFile(beside) as tiff:
            return _tiff_mask(path, [tiff.pages.first], shape)
    if len(pages) > 1 or pages[0].shape != shape:
        raise _UnsupportedError(
            "has a mask for each band, or one of another size: save it with a no-data value"
        )
    _check_size(pages[0].chunks)
    return np.asarray(pages[0].asarray() == 0)


def _interpret_tiff(page: Any, values: np.ndarray, no_data: float | None) -> Picture:
    """Convert the stored samples to grey or RGB values that use the full range of their dtype."""
    kind, bits = page.photometric.name, page.bitspersample
    if kind == "PALETTE" and values.ndim == 2:
        colours = page.colormap.T
        # A TIFF palette has 16 bits, though most hold 8-bit colours, widened in one of these ways.
        unit = next((u for u in (257, 256) if not (colours % u).any()), 1)
        if (colours // unit).max() < 256:
            colours = (colours // unit).astype(np.uint8)
        if no_data is None:
            return Picture(colours[values], ".tif", True)
        opacity = (values != no_data).astype(colours.dtype) * np.iinfo(colours.dtype).max
        return Picture(np.dstack([colours[values], opacity]), ".tif", True, "straight")
    is_colour = kind == "RGB" or (kind == "YCBCR" and page.compression.name == "JPEG")
    inverted = kind == "MINISWHITE" and values.ndim == 2 and values.dtype.kind in "bu"
    if not (is_colour or inverted or kind == "MINISBLACK"):
        raise _UnsupportedError(f"has {kind} colours: convert it to RGB or grey")
    if values.dtype.kind in "bu" and (inverted or bits not in (8, 16, 32, 64)):
        if no_data is not None:
            raise _UnsupportedError(
                "has a no-data value and unusual samples: save it as 8 or 16 bits"
            )
        wide = np.dtype(np.uint8) if values.dtype == bool else values.dtype
        shade = values / (2.0 ** np.array(bits) - 1)
        values = np.rint((1 - shade if inverted else shade) * np.iinfo(wide).max).astype(wide)
        if np.max(bits) > 8 and bits != 8 * wide.itemsize:
            warn(f"{bits}-bit samples were scaled to fill {wide}")
    meanings: dict[int, Any] = {1: "premultiplied", 2: "straight"}
    extra = [meanings.get(int(sample)) for sample in page.extrasamples]
    if any(extra[1:]):
        raise _UnsupportedError("has alpha after other extra channels: put it next to the colours")
    return Picture(values, ".tif", is_colour, extra[0] if extra else None, no_data)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise _UnsupportedError(
            f"holds {math.prod(shape):,} values, and the limit is {MOST_VALUES:,}: scale it down"
        )


def _check_single(frames: int) -> None:
    if frames > 1:
        raise _UnsupportedError(f"holds {frames} images: save each in a file of its own")


def _upright(values: np.ndarray, orientation: int | None) -> np.ndarray:
    """The samples as a viewer shows them, given their EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return values[::down, ::across]
