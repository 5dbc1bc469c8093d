"""From a file of any format to vertices and triangles."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spherejax._core.groups import places_within
from spherejax.spaces.mesh.polygons import Polygons, triangulate
from spherejax.spaces.mesh.reading import cortex
from spherejax.spaces.mesh.reading.plain import read_obj, read_off, read_stl
from spherejax.spaces.mesh.reading.ply import is_ply, read_ply
from spherejax.spaces.mesh.repair import counted

_MOST_BYTES = 2**31
_READERS = {
    "OBJ": read_obj,
    "PLY": read_ply,
    "STL": read_stl,
    "OFF": read_off,
    "GIFTI": cortex.read_gifti,
    "FreeSurfer": cortex.read_freesurfer,
}


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Vertices, triangles, and a line for each change to the faces."""
    data = read_bytes(path)
    kind = format_of(path, data)
    if kind not in _READERS:
        raise ValueError(
            f"{path} is not named as a mesh: it must end in .obj, .ply, .stl, .off or .gii, or be "
            "a FreeSurfer surface. MeshLab and meshio convert other formats"
        )
    with reading(path, kind):
        vertices, (corners, sizes) = _READERS[kind](data)
        vertices, proper = np.asarray(vertices, np.float64), sizes > 2
        if proper.any():
            polygons = Polygons(corners[np.repeat(proper, sizes)], sizes[proper])
            triangles, notes = triangulate(vertices, polygons)
            notes += counted(((~proper).sum(), "dropped {} faces of fewer than three corners"))
            return vertices, _in_stored_order(triangles, polygons.sizes, kind), notes
    raise ValueError(f"{path} holds no faces: it is empty, cut short, or a cloud of points")


def read_bytes(path: Path) -> bytes:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is not a regular file: save it first")
    with path.open("rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        too_large = path.stat().st_size > _MOST_BYTES
        try:
            source = gzip.GzipFile(fileobj=file) if zipped else file
            data = b"" if too_large else source.read(_MOST_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} cannot be read: it is damaged or cut short") from error
    if too_large or len(data) > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of 2 GB")
    return data


def format_of(path: Path, data: bytes) -> str:
    """The format that the first bytes show, or else the suffix in capitals."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:].upper()
    if suffix == "STL":  # whose first bytes are free text
        return suffix
    if data.startswith(cortex.FREESURFER):
        return "FreeSurfer"
    if b"<GIFTI" in data[:1024] or suffix == "GII":
        return "GIFTI"
    return "PLY" if is_ply(data) else suffix


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Whatever a parser stumbles on becomes one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ImportError:
        raise
    except Exception as error:  # nibabel's parsers have many error types
        cause = " ".join(str(error).split())[:300] or "it is damaged"
        raise ValueError(f"{path} cannot be read as {kind}: {cause}") from error


def _in_stored_order(triangles: np.ndarray, sizes: np.ndarray, kind: str) -> np.ndarray:
    """The order of faces and corners that stored runs and checkpoints refer to."""
    size, place = np.repeat(sizes, sizes - 2), places_within(sizes - 2)
    second_half = (size == 4) & (place == 1)
    triangles[second_half] = np.roll(triangles[second_half], -1, 1)
    if kind == "OBJ" and (sizes != 4).any():
        return triangles
    return triangles[np.argsort(np.where(size > 4, 6, size + place), kind="stable")]
