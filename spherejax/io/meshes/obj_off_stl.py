"""OBJ, OFF and STL files."""

import codecs
import re

import numpy as np

from spherejax.io.meshes.parsing import PolygonMesh, mesh_text, numbers, points

_STL_HEADER = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_obj(data: bytes) -> PolygonMesh:
    text = re.sub(r"\\ *\n", " ", re.sub(r"#.*", "", mesh_text(data)))
    statements = re.findall(r"^ *([vf])(?: (.*))?$", text, re.MULTILINE)
    is_vertex = np.array([keyword == "v" for keyword, _ in statements], bool)
    vertices = points([rest for keyword, rest in statements if keyword == "v"])
    faces = [rest for keyword, rest in statements if keyword == "f"]
    sizes = np.array([len(face.split()) for face in faces], int)
    # Normals and textures would only split vertices that belong together.
    indices = numbers(re.sub(r"/\S*", "", " ".join(faces)).split(), whole=True)
    if len(indices) != sizes.sum() or ((sizes[-1:] < 3).any() and not text.endswith("\n")):
        raise ValueError("a face lacks a vertex, as if the file were cut short")
    # A negative index counts back from the vertices read so far.
    so_far = np.repeat(np.cumsum(is_vertex)[~is_vertex], sizes)
    corners = np.where(indices < 0, so_far + indices, indices - 1)
    absent = (corners < 0) | (corners >= len(vertices))
    if absent.any():
        raise ValueError(
            f"a face names vertex {indices[absent][0]}, but they count from 1 to {len(vertices)}"
        )
    return PolygonMesh(vertices, corners, sizes)


def read_off(data: bytes) -> PolygonMesh:
    text = re.sub(r"#.*", "", mesh_text(data))
    # Some files have no keyword, and some no space after it.
    keyword = re.match(r"\s*(?:(?:ST)?C?N?(4?n?)OFF( +BINARY)?)?", text, re.IGNORECASE)
    if not keyword or any(keyword.groups()):
        raise ValueError("it is binary or not in three dimensions: export it as plain OFF")
    lines = [line for line in text[keyword.end() :].split("\n") if line.strip()] or ["0 0"]
    counts = numbers(lines[0].split()[:2], whole=True)
    if len(counts) < 2 or counts.min() < 0:
        raise ValueError("it does not begin with the numbers of vertices and faces")
    if len(lines) - 1 != counts.sum() and (len(lines) - 1 < counts.sum() or _is_face(lines[-1])):
        raise ValueError(
            f"it announces {counts[0]:,} vertices and {counts[1]:,} faces, but has "
            f"{len(lines) - 1:,} lines for them: it is cut short, or the counts are wrong"
        )
    faces = [line.split() for line in lines[1 + counts[0] : 1 + counts.sum()]]
    sizes = numbers([face[0] for face in faces], whole=True)
    words = [word for face, size in zip(faces, sizes, strict=True) for word in face[1 : 1 + size]]
    if len(words) != sizes.sum() or (sizes < 0).any():
        raise ValueError("a face has fewer corners than it announces")
    return PolygonMesh(points(lines[1 : 1 + counts[0]]), numbers(words, whole=True), sizes)


def _is_face(line: str) -> bool:
    """Whether a surplus line is a face, which shows that the counts are wrong, or just an edge."""
    return bool(re.match(r"\s*\d+( +\d+){3}", line))


def read_stl(data: bytes) -> PolygonMesh:
    """STL shares no vertices, so each facet gets three of its own."""
    # A binary file may begin with "solid" too.
    start = mesh_text(data[:2048]).lower()
    is_text = re.search(r"facet\s+normal.*\s+outer\s+loop\s+vertex", start) or (
        data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" not in data[:2048]
    )
    vertices = _text_facets(mesh_text(data).lower()) if is_text else _binary_facets(data)
    return PolygonMesh.of_triangles(vertices, np.arange(len(vertices)).reshape(-1, 3))


def _binary_facets(data: bytes) -> np.ndarray:
    capacity, remainder = divmod(len(data) - _STL_HEADER, _STL_FACET.itemsize)
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    # Bytes past the last facet are blank padding, or facets whose writer never set the count.
    beyond = data[_STL_HEADER + count * _STL_FACET.itemsize :]
    if not remainder and len(set(beyond[:200])) > 2:
        if count:
            raise ValueError(f"it announces {count:,} facets, but is as long as {capacity:,}")
        count = capacity
    if count > capacity:
        raise ValueError(f"it is cut short, with {max(capacity, 0):,} of its {count:,} facets")
    return np.frombuffer(data, _STL_FACET, count, _STL_HEADER)["corners"].reshape(-1, 3)


def _text_facets(text: str) -> np.ndarray:
    text = re.sub(r"^ *(end)?solid(?!.*\bvertex .*\bendloop).*", r"\1solid", text, flags=re.M)
    corners = re.findall(r"\bvertex\s+(\S+\s+\S+\s+\S+)", text)
    facets = len(re.findall(r"\bouter\s+loop", text))
    if len(corners) != 3 * facets or (facets and not re.search(r"end ?solid", text[-1000:])):
        raise ValueError("it is cut short, or a facet does not have three vertices")
    return points(corners)
