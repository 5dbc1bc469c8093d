"""GIFTI and FreeSurfer surfaces, through nibabel."""

import base64
import math
import re
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.formats import check_expanded_size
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
    tags = re.findall(rb"<DataArray\b[^>]*", data)
    shapes = (re.findall(rb"\bDim\d\s*=\s*.(\d+)", tag) for tag in tags)
    check_expanded_size(4 * sum(math.prod(map(int, shape)) for shape in shapes))
    # nibabel warns of a stale count of arrays. A file that is cut short is not valid XML.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return gifti.GiftiImage.from_bytes(data.lstrip())


def gifti_with_arrays(data: bytes, changes: dict[int, np.ndarray]) -> bytes:
    """The file with the arrays at these places replaced by little-endian floats.

    nibabel's writer would round every ASCII array and every transform to six decimal places.
    """
    root = ElementTree.fromstring(data.lstrip())
    arrays = root.findall("{*}DataArray")
    root.set("NumberOfDataArrays", str(len(arrays)))
    for place, values in changes.items():
        element, rows = arrays[place], values.reshape(len(values), -1)
        element.attrib |= {
            "DataType": f"NIFTI_TYPE_FLOAT{8 * values.itemsize}",
            "ArrayIndexingOrder": "RowMajorOrder",
            "Endian": "LittleEndian",
        }
        if element.get("Encoding", "").endswith("ASCII"):
            text = "\n".join(map(" ".join, rows.astype(str)))
        else:
            element.set("Encoding", "GZipBase64Binary")
            text = base64.b64encode(zlib.compress(rows.tobytes())).decode()
        element.findall("{*}Data")[0].text = text
    prologue = data[: max(data.find(b"<GIFTI"), 0)].lstrip()
    return prologue + bytes(ElementTree.tostring(root))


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
