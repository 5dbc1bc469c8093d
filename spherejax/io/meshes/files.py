"""Choosing the parser for a mesh file."""

from pathlib import Path

from spherejax.io.formats import parse_errors, read_bytes
from spherejax.io.meshes import cortex
from spherejax.io.meshes.obj_off_stl import read_obj, read_off, read_stl
from spherejax.io.meshes.parsing import PolygonMesh
from spherejax.io.meshes.ply import is_ply, read_ply
from spherejax.io.meshes.vtk_files import is_vtk, read_vtk

_READERS = {
    "OBJ": read_obj,
    "PLY": read_ply,
    "STL": read_stl,
    "OFF": read_off,
    "VTK": read_vtk,
    "GIFTI": cortex.read_gifti,
    "FreeSurfer": cortex.read_freesurfer,
}


def read_polygons(path: Path) -> tuple[PolygonMesh, str]:
    """The mesh in a file, and the name of the file's format."""
    data = read_bytes(path)
    kind = format_of(path, data)
    if kind not in _READERS:
        raise ValueError(
            f"{path} is not named as a mesh: it must end in .obj, .ply, .stl, .off, .vtk, .vtp, "
            ".vtu or .gii, or be a FreeSurfer surface. MeshLab and meshio convert other formats"
        )
    with parse_errors(path, kind):
        return _READERS[kind](data), kind


def format_of(path: Path, data: bytes) -> str:
    """The format that the first bytes show, or else the suffix in capitals."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:].upper()
    if suffix == "STL":  # its first bytes are free text
        return suffix
    if data.startswith(cortex.FREESURFER):
        return "FreeSurfer"
    if b"<GIFTI" in data[:1024] or suffix == "GII":
        return "GIFTI"
    if is_vtk(data) or suffix in ("VTP", "VTU"):
        return "VTK"
    return "PLY" if is_ply(data) else suffix
