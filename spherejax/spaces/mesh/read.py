"""Mesh files as people save them, through trimesh."""

import codecs
import gzip
import io
import logging
import re
from pathlib import Path

import numpy as np

from spherejax._core.checks import import_extra

_FORMATS = ("obj", "ply", "stl", "off")
_MOST_BYTES = 2**31


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles, exactly as the file has them."""
    zipped = path.suffix.lower() == ".gz"
    kind = (path.with_suffix("") if zipped else path).suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise ValueError(f"{path} is not named as a mesh: it must end in .obj, .ply, .stl or .off")
    trimesh = import_extra("trimesh", "mesh")
    logging.getLogger("trimesh").addHandler(logging.NullHandler())
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(_MOST_BYTES + 1)
            if len(data) > _MOST_BYTES:
                raise ValueError("it is larger than the limit of 2 GB")
            source = io.BytesIO(data if _is_binary(data, kind) else _plain_text(data, kind))
            mesh = trimesh.load(source, kind, process=False, force="mesh", skip_materials=True)
            vertices, faces = np.asarray(mesh.vertices, np.float64), np.asarray(mesh.faces)
        except Exception as error:  # trimesh's parsers raise whatever they stumble on
            raise ValueError(f"{path} cannot be read as {kind.upper()}: {error}") from error
    if not faces.size:
        raise ValueError(f"{path} holds no faces: it is empty, cut short, or a cloud of points")
    return vertices, faces


def _is_binary(data: bytes, kind: str) -> bool:
    if kind == "stl":
        return len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    return kind == "ply" and b"format binary" in data[:4096]


def _plain_text(data: bytes, kind: str) -> bytes:
    """ASCII with one space between words: trimesh skips, unasked, lines that look otherwise."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\xa0", " ")
    lines = (" ".join(line.split("#")[0].split()) for line in re.split(r"\r\n?|\n", text))
    if kind == "obj":
        # Normals and textures would only split vertices that belong together.
        joined = "\n".join(lines).replace("\\\n", " ").split("\n")
        lines = (re.sub(r"/\S*", "", line) for line in joined if line.startswith(("v ", "f ")))
    text = "\n".join(filter(None, lines)) + "\n"
    if re.search(r"^(v |vertex )?-?\d+,\d", text, re.MULTILINE):
        raise ValueError("its numbers have decimal commas, so export it with decimal points")
    return text.encode("ascii", "replace")
