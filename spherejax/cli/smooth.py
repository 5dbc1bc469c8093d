"""`spherejax smooth`: blur an image file on the sphere."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from spherejax._core.checks import require, require_non_negative
from spherejax.applications import smoothing
from spherejax.cli.image_files import Picture, read_picture, write_picture
from spherejax.cli.output import Folder, JsonOption, OutOption, header, report, table

_FWHM_PER_WIDTH = math.degrees(math.sqrt(8 * math.log(2)))  # degrees of FWHM for √τ = 1
_INVISIBLE = 1e-9  # of the largest alpha: below it, a colour would be rounding over rounding


def smooth(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN", help="A PNG, JPEG, TIFF or .npy image of the whole sphere, north on top."
        ),
    ],
    tau: Annotated[
        float | None, typer.Option(help="The width as a time: the variance in square radians.")
    ] = None,
    fwhm: Annotated[
        float | None, typer.Option(help="The width as a full width at half maximum, in degrees.")
    ] = None,
    out: OutOption = Path("results/smooth"),
    as_json: JsonOption = False,
) -> None:
    """Smooth an equirectangular image with the heat kernel.

    Give --tau or --fwhm. The result, NAME_smooth, has the format and bit depth of the input,
    except that a JPEG becomes a PNG.
    """
    tau = _time(tau, fwhm)
    picture = read_picture(source)
    smoothing.check_image_shape(str(source), picture.values.shape)
    values = _as_numbers(picture)
    require(str(source), values, lambda v: ~np.isinf(v), "finite, or NaN where it is masked")
    name = f"{source.stem}_smooth{picture.suffix}"
    folder = Folder(out, [name], [source])
    rows, columns, channels = values.shape
    if abs(columns - 2 * rows) > 2:
        warnings.warn(
            f"{source} is {columns} wide and {rows} high, not 2:1. "
            "It is taken to span 360° by 180° all the same",
            stacklevel=1,
        )
    masked = int(np.isnan(values).any(-1).sum())

    with jax.enable_x64(True):
        result = replace(picture, values=_as_stored(_blur(values, picture, tau), picture))
    folder.save(name, partial(write_picture, result))

    degrees = math.sqrt(tau) * _FWHM_PER_WIDTH
    document = {
        **header("smooth", 1),
        "input": source,
        "tau": tau,
        "fwhm_degrees": degrees,
        "shape": result.values.shape,
        "dtype": result.values.dtype.name,
        "alpha": picture.alpha,
        "n_masked": masked,
    }
    summary = table(
        ["image", f"{columns} × {rows} × {channels}, {document['dtype']}"],
        [
            ["alpha", picture.alpha or "none"],
            ["masked cells", str(masked)],
            ["tau", f"{tau:.4g}"],
            ["FWHM", f"{degrees:.4g} degrees, or {degrees * rows / 180:.3g} rows"],
        ],
    )
    report(document, f"Smoothed {source}\n{summary}", folder, as_json)


def _time(tau: float | None, fwhm: float | None) -> float:
    if tau is not None and fwhm is None:
        require_non_negative(**{"--tau": tau})
        return tau
    if fwhm is not None and tau is None:
        require("--fwhm", fwhm, lambda w: (w >= 0) & (w <= 360), "from 0 to 360 degrees")
        return (fwhm / _FWHM_PER_WIDTH) ** 2
    raise ValueError("give the width once: either --tau, or --fwhm in degrees")


def _as_numbers(picture: Picture) -> np.ndarray:
    """The samples in float64, (rows, columns, channels), with NaN where there are no data."""
    stored = np.atleast_3d(picture.values)
    values = stored.astype(np.float64)
    if picture.no_data is not None:
        with np.errstate(over="ignore"):
            missing = stored == picture.no_data
        # Pure red is a colour even where 0 stands for no data.
        values[missing.all(-1) if picture.is_colour else missing] = np.nan
    return values


def _blur(values: np.ndarray, picture: Picture, tau: float) -> np.ndarray:
    """Smooth, with each colour weighted by its opacity so that hidden ones do not bleed."""
    if picture.alpha != "straight":
        return np.asarray(smoothing.smooth(values, tau))
    alpha = picture.alpha_channel
    weighted = values.copy()
    weighted[..., :alpha] *= values[..., alpha, None]
    blurred = np.array(smoothing.smooth(weighted, tau))
    opacity = blurred[..., alpha, None]
    visible = opacity > _INVISIBLE * np.nanmax(opacity, initial=0)
    colours = blurred[..., :alpha] / np.where(visible, opacity, 1)
    blurred[..., :alpha] = np.where(visible, colours, values[..., :alpha])
    return blurred


def _as_stored(values: np.ndarray, picture: Picture) -> np.ndarray:
    dtype = picture.values.dtype
    values = values.reshape(picture.values.shape)
    masked = np.isnan(values)
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        values = np.rint(np.where(masked, 0, values).clip(limits.min, np.nextafter(limits.max, 0)))
    return np.where(masked, picture.values, values.astype(dtype))
