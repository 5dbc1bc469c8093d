"""Legacy VTK, VTP and VTU files, through VTK's own readers. meshio reads no POLYDATA and no VTP."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spherejax._core.checks import import_extra
from spherejax._core.groups import places_within
from spherejax.io.formats import check_expanded_size
from spherejax.io.meshes import vtk_process
from spherejax.io.meshes.parsing import PolygonMesh, mesh_text

# These are the numbers of VTK's cell types.
_POINTS_AND_LINES = 0, 1, 2, 3, 4, 21, 35, 68, 75
_POLYGONS, _STRIP = (5, 7, 9), 6
_OUTLINES = {  # the flat polygons that stand for a pixel, and for each quadratic cell
    8: [[0, 1, 3, 2]],
    22: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    23: [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6, 7]],
    28: [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
}
# These lines announce counts: of points or cells, of components, and of an array in a FIELD.
_LEGACY_COUNTS = re.compile(
    rb"""\n(?:
        (?:POINTS|VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS|CELLS|CELL_TYPES)\ +(\d+)(?:\ +(\d+))?
        | SCALARS\ +\S+\ +\w+\ +(\d+)
        | [!-~]{1,256}\ +(\d+)\ +(\d+)\ +(?:float|double|int|long|short|char|unsigned_|vtk)
    )""",
    re.VERBOSE,
)


class PointArray(NamedTuple):
    name: str
    role: str  # VTK's attribute, such as "Normals", or ""
    values: np.ndarray  # (points, components)


def is_vtk(data: bytes) -> bool:
    return bool(re.match(r"(?i)\s*# *vtk +datafile", mesh_text(data[:64]))) or _is_xml(data)


def _is_xml(data: bytes) -> bool:
    return b"<VTKFile" in data[:1024]


def read_vtk(data: bytes) -> PolygonMesh:
    """The polygons of the surface. Cells that are points or lines are left out."""
    with _run_vtk(data) as output, np.load(output) as arrays:
        points, types, sizes, corners = (arrays[n] for n in ("points", "types", "sizes", "corners"))
    if len(types) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(corners):
        raise ValueError("it is damaged: its cells do not add up")
    for other in np.setdiff1d(types, [*_POINTS_AND_LINES, *_POLYGONS, _STRIP, *_OUTLINES]):
        raise ValueError(
            f"it has solid or high-order cells (type {other}): apply Extract Surface in ParaView"
        )
    starts, is_polygon = np.cumsum(sizes) - sizes, np.isin(types, _POLYGONS)
    groups = [_strip_triangles(starts[types == _STRIP], sizes[types == _STRIP])]
    for kind, outlines in _OUTLINES.items():
        if (sizes[types == kind] != max(map(max, outlines)) + 1).any():
            raise ValueError(f"it is damaged: a cell of type {kind} has the wrong number of points")
        groups += [starts[types == kind, None] + outline for outline in outlines]
    places = [np.flatnonzero(np.repeat(is_polygon, sizes)), *(group.ravel() for group in groups)]
    counts = [sizes[is_polygon], *(np.full(len(group), group.shape[1]) for group in groups)]
    return PolygonMesh(points, corners[np.concatenate(places)], np.concatenate(counts))


def _strip_triangles(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The places of the corners of the strips' triangles. Every second one is wound backwards."""
    counts = np.maximum(sizes - 2, 0)
    step = places_within(counts)
    first, odd = np.repeat(starts, counts) + step, step % 2
    return np.stack([first + odd, first + 1 - odd, first + 2], 1)


def read_point_data(data: bytes) -> tuple[dict[int, PointArray], bool]:
    """The point arrays that hold numbers, by their index, and whether there is cell data."""
    with _run_vtk(data) as output, np.load(output) as stored:
        count, arrays = len(stored["points"]), {}
        if not count:
            raise ValueError("it holds no points")
        for i, (name, role) in enumerate(zip(stored["names"], stored["roles"], strict=True)):
            if (values := stored.get(str(i))) is None:
                continue
            if len(values) != count:
                raise ValueError(f"{str(name)!r} has {len(values):,} values for {count:,} points")
            arrays[i] = PointArray(str(name), str(role), values.reshape(count, -1))
        return arrays, bool(stored["n_cell_arrays"])


def with_point_data(data: bytes, changes: dict[int, np.ndarray]) -> bytes:
    """The same kind of file, in binary, with the point arrays of these indices replaced."""
    with _run_vtk(data, changes) as output:
        return output.read_bytes()


@contextmanager
def _run_vtk(data: bytes, changes: dict[int, np.ndarray] | None = None) -> Iterator[Path]:
    """Run `vtk_process.py` on the content of a file, and yield the path of its output."""
    kind, data = (_xml_kind(data), data) if _is_xml(data) else ("legacy", _checked_legacy(data))
    import_extra("vtkmodules", "vtk")
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "input").write_bytes(data)
        if changes is not None:
            arrays: dict[str, Any] = {str(index): values for index, values in changes.items()}
            np.savez(Path(name) / "changes.npz", **arrays)
        process = subprocess.run(
            [sys.executable, "-P", vtk_process.__file__, kind, name],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        cause = process.stdout.decode(errors="replace").strip()
        if process.returncode == vtk_process.NO_VTK:
            raise ImportError(
                f"this needs vtk, which is installed but fails to import ({cause}): "
                'run pip install --upgrade ".[vtk]" in the spherejax folder'
            )
        if process.returncode == vtk_process.REFUSED:
            raise ValueError(cause)
        if process.returncode:
            raise ValueError("VTK's reader crashed on it, so it is damaged or memory ran out")
        yield Path(name) / "output"


def _checked_legacy(data: bytes) -> bytes:
    """The file with its text normalised. VTK would reserve memory for any count that it claims."""
    if not is_vtk(data):
        raise ValueError("it does not begin with '# vtk DataFile' or '<VTKFile'")
    if re.search(r"(?im)^ *ascii *$", mesh_text(data[:1024])):
        data = mesh_text(data).lstrip().encode() + b"\n"
    for match in _LEGACY_COUNTS.finditer(data, max(data.find(b"DATASET"), 0)):  # after the title
        if max(map(int, match.groups(b"0"))) > len(data):
            raise ValueError(f"it is cut short: it announces {match[0].decode('latin-1').strip()}")
    return data


def _xml_kind(data: bytes) -> str:
    """The type of the dataset. Raise if its compressed arrays would expand past the limit."""
    match = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", data[:2048])
    kind = match[1].decode() if match else "dataset of no type"
    if kind not in ("PolyData", "UnstructuredGrid"):
        raise ValueError(
            f"it holds a {kind}, not one mesh: apply Extract Surface in ParaView, and save as .vtp"
        )
    check_expanded_size(_announced_bytes(data))
    return kind


def _announced_bytes(data: bytes) -> int:
    """The least size of the arrays of an XML file, from the counts in its tags."""
    total, rows, tuples = 0, 0, dict[bytes, int]()
    tags = rb"<(Piece|Points|PointData|CellData|Cells|Polys|Strips|Lines|Verts|DataArray)\b([^>]*)"
    for tag, text in re.findall(tags, data.partition(b"<AppendedData")[0]):
        numbers = {k: int(v) for k, v in re.findall(rb"NumberOf(\w+)\s*=\s*.\s*(\d+)", text)}
        if tag == b"Piece":
            tuples = numbers
        elif tag == b"DataArray":
            bits = re.search(rb"type\s*=\s*.[A-Za-z]+(\d+)", text)
            total += rows * numbers.get(b"Components", 1) * (int(bits[1]) // 8 if bits else 1)
        elif tag == b"CellData":
            rows = sum(tuples.values()) - tuples.get(b"Points", 0)
        else:
            rows = tuples.get(b"Points" if tag == b"PointData" else tag, 0)
    return total
