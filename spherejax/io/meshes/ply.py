"""PLY files, as text or binary, with lists of any length."""

import re
from typing import Any, NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.io.meshes.parsing import PolygonMesh, mesh_text, numbers, whole_numbers

_C_TYPES = "char", "uchar", "short", "ushort", "int", "uint", "float", "double"
_NUMPY_TYPES = "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"
_TYPES = dict(zip(_C_TYPES, _NUMPY_TYPES, strict=True)) | {
    name: name for name in (*_NUMPY_TYPES, "int64", "uint64", "float16")
}
_BYTE_ORDERS: dict[str, Any] = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class Column(NamedTuple):
    """One property of an element."""

    values: np.ndarray
    lengths: np.ndarray | None = None  # of each list, if the values are concatenated lists


class Ply(NamedTuple):
    encoding: str
    comments: list[str]
    elements: dict[str, dict[str, Column]]


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length: np.dtype | None


def is_ply(data: bytes) -> bool:
    return bool(re.match(r"\s*ply\s", mesh_text(data[:16]), re.IGNORECASE))


def read_ply(data: bytes) -> PolygonMesh:
    elements = parse_ply(data, only_geometry=True).elements
    vertex, face = elements.get("vertex", {}), elements.get("face", {})
    if not all(axis in vertex and vertex[axis].lengths is None for axis in "xyz"):
        raise ValueError("its vertices have no x, y and z")
    if "tristrips" in elements and not face:
        raise ValueError("it holds triangle strips: export it with faces")
    corners, sizes = face.get("vertex_indices") or face.get("vertex_index") or (np.zeros(0), None)
    vertices = np.stack([vertex[axis].values for axis in "xyz"], 1)
    return PolygonMesh(
        vertices, whole_numbers(corners), np.zeros(0, int) if sizes is None else sizes
    )


def parse_ply(data: bytes, only_geometry: bool = False) -> Ply:
    """With `only_geometry`, all vertices may end in numbers that the header does not declare."""
    is_binary = re.search(rb"format\s+binary", data[:65536])
    if not is_binary:
        data = mesh_text(data).encode()
    # Use the first line's ending: after a lone CR, a byte that looks like LF may be data.
    ending = re.search(rb"\r\n|\n|\r", data)
    end = ending and re.search(rb"(?<=[\r\n])\s*?end_header[ \t]*(%b|\r?\n)" % ending[0], data)
    if not end or not is_ply(data):
        raise ValueError("it has no header from 'ply' to 'end_header'")
    encoding, comments, declared = _header(mesh_text(data[: end.start()]))
    rows = sum(count for count, properties in declared.values() if properties)
    body, elements = _Body(data[end.end() :], encoding == "ascii", rows), {}
    for name, (count, properties) in declared.items():
        elements[name] = body.element(count, properties)
        if name == "vertex" and body.surplus - {0} and (len(body.surplus) > 1 or not only_geometry):
            raise ValueError("a line of its vertices holds more numbers than its header announces")
    if body.is_text and body.lines is None and body.position < len(body.cells):
        raise ValueError("it holds more numbers than its header announces")
    return Ply(encoding, comments, elements)


def _header(text: str) -> tuple[str, list[str], dict[str, tuple[int, list[_Property]]]]:
    encoding, comments, properties = "", [], list[_Property]()
    declared: dict[str, tuple[int, list[_Property]]] = {}

    def dtype(name: str) -> np.dtype:
        return np.dtype(_TYPES[name]).newbyteorder(_BYTE_ORDERS[encoding])

    for line in text.split("\n"):
        match line.split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                encoding = name
            case ["element", name, count] if encoding and count.isdecimal():
                properties = []
                declared[name] = int(count), properties
            case ["property", kind, *words] if declared and words and kind in _TYPES:
                properties.append(_Property("_".join(words), dtype(kind), None))
            case ["property", "list", size, kind, name] if declared and {size, kind} <= set(_TYPES):
                properties.append(_Property(name, dtype(kind), dtype(size)))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"its header has the line {line[:60]!r}, which PLY does not allow")
            case ["comment" | "obj_info", *_]:
                comments.append(line.strip())
    return encoding, comments, declared


class _Body:
    """A cursor over the data after the header. A cell is a byte, or in a text file a number."""

    def __init__(self, data: bytes, is_text: bool, rows: int) -> None:
        self.is_text, self.position = is_text, 0
        self.cells: np.ndarray = np.frombuffer(data, np.uint8)
        self.lines: np.ndarray | None = None  # where each row that is still to come starts
        self.surplus: set[int] = set()  # the counts of undeclared numbers in the last element
        if is_text:
            # Microsoft's C library writes NaN in these ways. It is common in normals.
            text = re.sub(r"-?(1\.#[A-Z]+\d*|nan\(\w*\))", "nan", data.decode())
            text = re.sub(r"#.*", "", text)
            self.cells = numbers(text.split())
            sizes = [size for line in text.split("\n") if (size := len(line.split()))]
            # With a line for each row, numbers that the header does not declare do no harm.
            self.lines = np.cumsum([0, *sizes]) if len(sizes) == rows else None

    def element(self, count: int, properties: list[_Property]) -> dict[str, Column]:
        self.surplus = set()
        if not properties or not count:
            return {p.name: Column(np.zeros(0, p.dtype)) for p in properties}
        self._require_cells(self.position + count)
        starts, columns = self._row_starts(count, properties), {}
        for name, dtype, length in properties:
            if length is None:
                columns[name], starts = Column(self._at(starts, dtype)), starts + self._size(dtype)
                continue
            lengths, starts = whole_numbers(self._at(starts, length)), starts + self._size(length)
            if lengths.min() < 0:
                raise ValueError(f"it is damaged: a list has the length {lengths.min()}")
            self._require_cells((starts + lengths * self._size(dtype)).max())
            places = np.repeat(starts, lengths) + places_within(lengths) * self._size(dtype)
            columns[name] = Column(self._at(places, dtype), lengths)
            starts = starts + lengths * self._size(dtype)
        self.position = int(starts[-1])
        if self.lines is not None:
            self.surplus = set(np.unique(self.lines[1 : count + 1] - starts).tolist())
            if min(self.surplus) < 0:
                raise ValueError("it is cut short, or a line holds less than the header announces")
            self.lines = self.lines[count:]
        return columns

    def _row_starts(self, count: int, properties: list[_Property]) -> np.ndarray:
        """Where each row starts. Try rows of equal length first, and else scan them one by one."""
        if self.lines is not None:
            return self.lines[:count]
        end, lists = self._row(self.position, properties)
        starts = self.position + (end - self.position) * np.arange(count)
        if starts[-1] + end - self.position <= len(self.cells) and all(
            (self._at(starts - self.position + at, dtype) == length).all()
            for at, dtype, length in lists
        ):
            return starts
        for row in range(1, count):
            starts[row], end = end, self._row(end, properties)[0]
        return starts

    def _row(
        self, at: int, properties: list[_Property]
    ) -> tuple[int, list[tuple[int, np.dtype, int]]]:
        """Where a row ends, and the offset, type and value of the length of each list in it."""
        lists = []
        for _, dtype, kind in properties:
            length = 1
            if kind is not None:
                self._require_cells(after := at + self._size(kind))
                stored = self.cells[at] if self.is_text else self.cells[at:after].view(kind)[0]
                if not 0 <= stored <= len(self.cells):
                    raise ValueError(f"it is damaged: a list has the length {stored:g}")
                lists.append((at, kind, length := int(stored)))
                at = after
            at += length * self._size(dtype)
        self._require_cells(at)
        return at, lists

    def _size(self, dtype: np.dtype) -> int:
        return 1 if self.is_text else dtype.itemsize

    def _require_cells(self, end: int) -> None:
        if end > len(self.cells):
            raise ValueError("it is cut short: it holds less than its header announces")

    def _at(self, places: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if not self.is_text:
            count = max(len(self.cells) - dtype.itemsize + 1, 0)
            return np.ndarray(count, dtype, self.cells, strides=(1,))[places]
        self._require_cells(places.max(initial=-1) + 1)
        values = self.cells[places]
        # Text may hold more than the type that it claims: 300 in a uchar, or 0.5 in an int.
        fits = dtype.kind == "f" or (values.astype(dtype) == values).all()
        return values.astype(dtype) if fits else values


def triangle_ply_bytes(properties: dict[str, np.ndarray], faces: np.ndarray, comment: str) -> bytes:
    """A binary file of triangles. `properties` are those of the vertices, x, y and z included."""
    corners = Column(np.asarray(faces, np.int32).ravel(), np.full(len(faces), 3))
    elements = {
        "vertex": {name: Column(values) for name, values in properties.items()},
        "face": {"vertex_indices": corners},
    }
    return ply_bytes(Ply("binary_little_endian", [f"comment {comment}"], elements))


def ply_bytes(ply: Ply) -> bytes:
    names = dict(zip(_NUMPY_TYPES, _C_TYPES, strict=True))
    header, blocks = ["ply", f"format {ply.encoding} 1.0", *ply.comments], []
    for element, columns in ply.elements.items():
        parts = [part for column in columns.values() for part in _stored_parts(column)]
        header.append(f"element {element} {len(parts[0][1]) if parts else 0}")
        for name, column in columns.items():
            types = [names.get(v.dtype.name, v.dtype.name) for v, _ in _stored_parts(column)]
            header.append(f"property {'list ' * (len(types) - 1)}{' '.join(types)} {name}")
        blocks += [_rows(parts, ply.encoding)] if parts else []
    return "\n".join([*header, "end_header\n"]).encode() + b"".join(blocks)


def _stored_parts(column: Column) -> list[tuple[np.ndarray, np.ndarray]]:
    """The arrays that store a property, each with the number of its values in every row."""
    values, lengths = column
    if lengths is None:
        return [(values, np.ones(len(values), int))]
    counts = lengths.astype(np.uint8 if lengths.max(initial=0) < 256 else np.int32)
    return [(counts, np.ones_like(lengths)), (values, lengths)]


def _rows(parts: list[tuple[np.ndarray, np.ndarray]], encoding: str) -> bytes:
    """Interleave the stored arrays into the rows of an element."""
    is_text = encoding == "ascii"
    if is_text:
        count = len(parts[0][1])
        parts = [(np.strings.add(values.astype("S"), b" "), n) for values, n in parts]
        parts.append((np.full(count, b"\n"), np.ones(count, int)))
    else:
        parts = [(v.astype(v.dtype.newbyteorder(_BYTE_ORDERS[encoding])), n) for v, n in parts]
    sizes = np.stack([values.itemsize * counts for values, counts in parts], 1)
    starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
    cells = np.empty(sizes.sum(), np.uint8)
    for (values, _), start, size in zip(parts, starts.T, sizes.T, strict=True):
        cells[np.repeat(start, size) + places_within(size)] = values.view(np.uint8)
    data = cells.tobytes()
    return data.replace(b"\0", b"").replace(b" \n", b"\n") if is_text else data
