"""Reading and writing TIFF, with the masks and tags of GeoTIFF, through tifffile."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spherejax._core.checks import import_extra
from spherejax._core.user_warnings import warn
from spherejax.io import geotiff
from spherejax.io.picture import (
    ORIENTATION,
    Picture,
    UnsupportedError,
    check_single,
    check_size,
    upright,
)

_ICC_PROFILE = 34675


def read_tiff(path: Path) -> Picture:
    import_extra("imagecodecs", "images")  # tifffile needs it for LZW and JPEG
    with geotiff.quiet_about_no_data(), import_extra("tifffile", "images").TiffFile(path) as tiff:
        page = tiff.pages.first
        check_size(max(page.shape, page.chunks, key=math.prod))  # a tile is expanded whole
        full = [other for other in tiff.pages if not other.is_reduced]
        images = [other for other in full if not other.is_mask]
        check_single(max(len(images), tiff.series[0].size // page.size, page.imagedepth))
        no_data = geotiff.declared_no_data(path, page)
        if no_data is not None and geotiff.can_hold(page.dtype, no_data):
            page.nodata = page.dtype.type(no_data)  # absent tiles are filled with this
        values = page.asarray()
        if page.axes.startswith("S"):
            values = np.moveaxis(values, 0, -1)
        picture = _interpret_tiff(page, values, no_data)
        mask = _tiff_mask(path, [other for other in full if other.is_mask], values.shape[:2])
        orientation = page.tags.valueof(ORIENTATION, 1)
        kept = _ICC_PROFILE, *(geotiff.GEOTIFF_TAGS if orientation == 1 else ())
        tags = [geotiff.carried_tag(tiff, tag) for tag in list(page.tags) if tag.code in kept]
        try:
            layout = geotiff.tagged_layout({tag[0]: tag[3] for tag in tags}, *values.shape[:2])
        except ValueError as error:
            raise UnsupportedError(error) from None
    poles, cyclic = layout or (None, None)
    values = upright(picture.values, orientation)
    mask = None if mask is None else upright(mask, orientation)
    return replace(picture, values=values, metadata=tags, poles=poles, cyclic=cyclic, mask=mask)


def _tiff_mask(path: Path, pages: list[Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """The cells that GDAL's mask leaves out. It is a page of the file, or else in NAME.tif.msk."""
    if not pages:
        if not (beside := path.with_name(path.name + ".msk")).is_file():
            return None
        with import_extra("tifffile", "images").TiffFile(beside) as tiff:
            return _tiff_mask(path, [tiff.pages.first], shape)
    if len(pages) > 1 or pages[0].shape != shape:
        raise UnsupportedError(
            "has a mask for each band, or one of another size: save it with a no-data value"
        )
    check_size(pages[0].chunks)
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
        raise UnsupportedError(f"has {kind} colours: convert it to RGB or grey")
    if values.dtype.kind in "bu" and (inverted or bits not in (8, 16, 32, 64)):
        if no_data is not None:
            raise UnsupportedError(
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
        raise UnsupportedError("has alpha after other extra channels: put it next to the colours")
    return Picture(values, ".tif", is_colour, extra[0] if extra else None, no_data)


def write_tiff(picture: Picture, file: BinaryIO) -> None:
    values = np.ascontiguousarray(picture.values)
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
