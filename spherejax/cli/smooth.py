"""`spherejax smooth`: blur an image file on the sphere."""

import math
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption, in_range
from spherejax.cli.output import Folder, report, table

_FWHM_PER_WIDTH = math.degrees(math.sqrt(8 * math.log(2)))  # degrees of FWHM for √τ = 1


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
    image = sj.fields.Image.load(source)
    name = f"{source.stem}_smooth{image.suffix}"
    folder = Folder(out, [name], [source])
    rows, columns, channels = np.atleast_3d(image.values).shape
    result, masked = image.smooth(tau), image.n_masked
    result.save(folder.file(name))

    degrees = math.sqrt(tau) * _FWHM_PER_WIDTH
    document = {
        "format": "spherejax.smooth",
        "version": 1,
        "spherejax": sj.__version__,
        "jax": jax.__version__,
        "input": source,
        "tau": tau,
        "fwhm_degrees": degrees,
        "shape": result.values.shape,
        "dtype": result.values.dtype.name,
        "alpha": image.alpha,
        "n_masked": masked,
    }
    summary = table(
        ["image", f"{columns} × {rows} × {channels}, {document['dtype']}"],
        [
            ["alpha", image.alpha or "none"],
            ["masked cells", str(masked)],
            ["tau", f"{tau:.4g}"],
            ["FWHM", f"{degrees:.4g} degrees, or {degrees * rows / 180:.3g} rows"],
        ],
    )
    report(document, f"Smoothed {source}\n{summary}", folder, as_json)


def _time(tau: float | None, fwhm: float | None) -> float:
    if tau is not None and fwhm is None:
        return in_range("--tau", tau)
    if fwhm is not None and tau is None:
        if not 0 <= fwhm <= 360:
            raise ValueError(f"--fwhm must be from 0 to 360 degrees, got {fwhm:g}")
        return (fwhm / _FWHM_PER_WIDTH) ** 2
    raise ValueError("give the width once: either --tau, or --fwhm in degrees")
