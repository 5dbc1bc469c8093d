"""GIFTI and FreeSurfer surfaces, through nibabel."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spherejax._core.checks import import_extra
from spherejax.io.meshes.parsing import PolygonMesh, whole_numbers

# The first bytes of a file of triangles, of quadrangles, and of quadrangles or values.
FREESURFER = b"\xff\xff\xfe", b"\xff\xff\xfd", b"\xff\xff\xff"
_VALUES_HEADER = 15


def read_gifti(data: bytes) -> PolygonMesh:
    image = parse_gifti(data)
    points, faces = (image.get_arrays_from_intent(name) for name in ("pointset", "triangle"))
    if len(points) != 1 or len(faces) != 1:
        raise ValueError("it does not hold one surface: give a file such as NAME.surf.gii")
    if points[0].data.shape[1:] != (3,) or faces[0].data.shape[1:] != (3,):
        raise ValueError("its points or its triangles are not in rows of three")
    return PolygonMesh.of_triangles(points[0].data, whole_numbers(faces[0].data))


def parse_gifti(data: bytes) -> Any:
    gifti = import_extra("nibabel.gifti", "mesh")
    with warnings.catch_warnings(action="error", category=UserWarning):  # such as missing arrays
        return gifti.GiftiImage.from_bytes(data.lstrip())


def read_freesurfer(data: bytes) -> PolygonMesh:
    if holds_freesurfer_values(data):
        raise ValueError("it holds values, not a surface: give a file such as lh.pial")
    with scratch_file() as path:
        path.write_bytes(data)
        try:
            vertices, faces = import_extra("nibabel.freesurfer", "mesh").read_geometry(path)
        except (ValueError, IndexError, MemoryError) as error:
            raise ValueError("it is damaged or cut short") from error
    return PolygonMesh.of_triangles(vertices, faces)


def holds_freesurfer_values(data: bytes) -> bool:
    count, per_vertex = (int.from_bytes(data[at : at + 4], "big") for at in (3, 11))
    whole = len(data) >= _VALUES_HEADER + 4 * count
    return data.startswith(FREESURFER[2]) and per_vertex == 1 and whole


@contextmanager
def scratch_file() -> Iterator[Path]:
    """nibabel's FreeSurfer functions need a file on disk."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "data"
