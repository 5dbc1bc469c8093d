"""`spherejax smooth`: blur an image file on the sphere, or a file of values on a mesh."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer
from typer import Option

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption, in_range
from spherejax.cli.output import Folder, printable, report, table

_FWHM_PER_WIDTH = math.sqrt(8 * math.log(2))  # for √τ = 1
_NAMES_SHOWN = 6
_WITH_OWN_MESH = ".ply", ".vtk", ".vtp", ".vtu"


def smooth(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN",
            help="A map of the whole sphere: netCDF, PNG, JPEG, TIFF or .npy. With --mesh, "
            "a value for each vertex: .npy, CSV, PLY, VTK, GIFTI, CIFTI or FreeSurfer.",
        ),
    ],
    tau: Annotated[
        float | None,
        Option(help="The width as a time: the variance, in radians or the mesh's lengths."),
    ] = None,
    fwhm: Annotated[
        float | None,
        Option(help="The full width at half maximum, in degrees or the mesh's lengths."),
    ] = None,
    mesh: Annotated[
        Path | None,
        Option(help="The mesh that the values lie on. If IN is PLY or VTK, by default that."),
    ] = None,
    hemisphere: Annotated[
        Literal["left", "right"] | None,
        Option(help="Which one of a CIFTI file to smooth. [default: that of --mesh]"),
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(help="On a mesh, a column to smooth, by name or number. Repeatable. [default: all]"),
    ] = None,
    variable: Annotated[
        list[str] | None,
        Option(help="In a netCDF file, a variable to smooth. Repeatable. [default: all]"),
    ] = None,
    missing: Annotated[
        float | None,
        Option(help="A value that stands for no data, such as 0. With nan, none is guessed."),
    ] = None,
    poles: Annotated[
        bool | None,
        Option(help="Whether a grid's first and last rows lie on the poles. [default: recognised]"),
    ] = None,
    cyclic: Annotated[
        bool | None,
        Option(help="Whether its last column repeats the first. [default: recognised]"),
    ] = None,
    channels: Annotated[
        Literal["first", "last"] | None,
        Option(help="Where an array has its times or channels. [default: recognised]"),
    ] = None,
    out: OutOption = Path("results/smooth"),
    as_json: JsonOption = False,
) -> None:
    """Smooth an equirectangular image, or values on a mesh, with the heat kernel.

    Give --tau or --fwhm. The result, NAME_smooth, has the format and bit depth of the input,
    except that a JPEG becomes a PNG.
    """
    if mesh is None and source.name.lower().removesuffix(".gz").endswith(_WITH_OWN_MESH):
        mesh = source
    is_cortical = source.name.lower().removesuffix(".gz").endswith((".gii", ".nii"))
    if mesh is None and (hemisphere or is_cortical):
        raise ValueError("IN must hold values, and --mesh the surface of their hemisphere")
    if (tau is None) == (fwhm is None):
        raise ValueError("give the width once: either --tau or --fwhm")
    if fwhm is None:
        time = in_range("--tau", tau or 0.0)
    elif mesh is None and not 0 <= fwhm <= 360:
        raise ValueError(f"--fwhm must be from 0 to 360 degrees, got {fwhm:g}")
    else:
        width = (in_range("--fwhm", fwhm) if mesh else math.radians(fwhm)) / _FWHM_PER_WIDTH
        time = in_range("the square of --fwhm", width * width)
    layout: dict[str, Any] = {"poles": poles, "cyclic": cyclic, "channels": channels}
    if mesh is None:
        if column:
            raise ValueError("--column is for values on a mesh: give --mesh, or --variable")
        layout |= {"variables": variable or (), "missing": missing}
        results, summary, folder = _on_sphere(source, time, layout, out)
    else:
        layout["variable"] = variable or None
        if given := [flag for flag, value in layout.items() if value is not None]:
            raise ValueError(f"--{given[0]} describes a grid, and does not apply on a mesh")
        before = sj.fields.VertexValues.load(
            source, column or [], missing=missing, hemisphere=hemisphere, surface=mesh
        )
        results, summary, folder = _on_mesh(source, before, time, mesh, out)
    versions = {"version": 1, "spherejax": sj.__version__, "jax": jax.__version__}
    document = {"format": "spherejax.smooth", **versions, "input": source, "tau": time, **results}
    report(document, f"Smoothed {source}\n{summary}", folder, as_json)


def _on_sphere(
    source: Path, tau: float, layout: dict[str, Any], out: Path
) -> tuple[dict[str, Any], str, Folder]:
    """Smooth and save an image. Return the JSON fields, the summary and the output folder."""
    image = sj.fields.Image.load(source, **layout)
    name = f"{source.stem}_smooth{image.suffix}"
    folder = Folder(out, [name], [source])
    rows, columns, channels = np.atleast_3d(image.values).shape
    result, masked = image.smooth(tau), image.n_masked
    result.save(folder.file(name))

    degrees = math.degrees(math.sqrt(tau) * _FWHM_PER_WIDTH)
    results = {
        "fwhm_degrees": degrees,
        "shape": result.values.shape,
        "dtype": result.values.dtype.name,
        "alpha": image.alpha,
        "n_masked": masked,
        "poles": image.poles,
        "cyclic": image.cyclic,
        "spacing": image.spacing,
        "variables": image.variables,
    }
    places = "from pole to pole" if image.poles else "cell centres"
    if image.variables:  # the file's coordinates leave no choice
        places = places if image.spacing == "even" else f"{image.spacing} latitudes"
        lines = [["variables", ", ".join(map(printable, image.variables))], ["rows", places]]
    else:
        flag = "--no-poles" if image.poles else "--poles"
        lines = [["rows", f"{places} (else give {flag})"], ["alpha", image.alpha or "none"]]
    lines += [
        ["masked cells", str(masked)],
        ["tau", f"{tau:.4g}"],
        ["FWHM", f"{degrees:.4g} degrees, or {degrees / image.row_height:.3g} rows"],
    ]
    if image.cyclic:
        other = "" if image.variables else " (else give --no-cyclic)"
        lines.insert(1, ["last column", "repeats the first" + other])
    if image.row_axis:
        lines.insert(0, ["leading axes", "times or channels, each smoothed alone"])
    heading = ["image", f"{columns} × {rows} × {channels}, {results['dtype']}"]
    return results, table(heading, lines), folder


def _on_mesh(
    source: Path, before: sj.fields.VertexValues, tau: float, surface: Path, out: Path
) -> tuple[dict[str, Any], str, Folder]:
    """Smooth and save vertex values. Return the JSON fields, the summary and the output folder."""
    mesh = sj.Mesh.load(surface)
    stem = source.name.removesuffix(before.suffix) + "_smooth"
    names = stem + before.suffix, f"{stem}.png"
    folder = Folder(out, names, [source, surface])
    after = before.smooth(tau, mesh)
    after.save(folder.file(names[0]))
    sj.plot.smoothed(before, after, mesh, path=folder.file(names[1]))

    corners, fwhm = mesh.vertices[mesh.faces], math.sqrt(tau) * _FWHM_PER_WIDTH
    edge = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).mean()
    results = {
        "mesh": surface,
        "fwhm": fwhm,
        "shape": after.values.shape,
        "columns": before.names,
        "n_masked": int(np.isnan(before.values).sum()),
        "mesh_notes": mesh.repairs,
        "notes": before.notes,
    }
    shown = ", ".join(map(printable, before.names[:_NAMES_SHOWN]))
    lines = [
        ["columns", shown + f", … ({len(before.names):,})" * (len(before.names) > _NAMES_SHOWN)],
        ["missing values", f"{results['n_masked']:,}"],
        ["tau", f"{tau:.4g}"],
        ["FWHM", f"{fwhm:.4g}, or {fwhm / edge:.3g} mean edges"],
        *(["note", note] for note in before.notes),
        *(["mesh", note] for note in mesh.repairs),
    ]
    if zeros := np.count_nonzero(before.values == 0):
        lines.insert(2, ["zeros", f"{zeros:,}, taken as values (else give --missing 0)"])
    return results, table(["vertices", f"{len(before.values):,}"], lines), folder
