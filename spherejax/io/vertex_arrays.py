"""Values at vertices in the formats that hold arrays: NumPy, PLY, GIFTI and FreeSurfer's.

Integers are written back as floats, since smoothed values are not whole. Pickles of `VertexValues`
store these classes and their attributes by name.
"""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.meshes import cortex
from spherejax.io.meshes.ply import Column, parse_ply, ply_bytes
from spherejax.io.vertex_columns import COLOUR, are_whole, as_float, label_notes, select_columns

_GEOMETRY = re.compile(r"n?[xyz]|normal_[xyz]|(texture_)?[stuv]|flags|labels?|(\w+_)?id")


class _ArrayFormat:
    """A format whose content is one array, with a row for each vertex."""

    def __init__(self, table: np.ndarray, wanted: Sequence[str], names: Sequence[str] = ()) -> None:
        if table.dtype.kind not in "biuf" or not table.ndim or not table.size:
            raise ValueError(f"it must hold real numbers, but has {table.shape} of {table.dtype}")
        self._shape, self._table = table.shape, table.reshape(len(table), -1)
        names = names or [str(n + 1) for n in range(self._table.shape[1])]
        self._places, self.notes = select_columns(
            names, wanted, range(len(names)), lambda i: are_whole(self._table[:, i])
        )
        self.names = [names[i] for i in self._places]
        self.values = self._table[:, self._places].astype(float)

    def _replace_columns(self, values: np.ndarray) -> np.ndarray:
        table = self._table.astype(as_float(self._table.dtype))
        table[:, self._places] = values
        return table.reshape(self._shape)


class ArrayFile(_ArrayFormat):
    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        super().__init__(np.load(io.BytesIO(data), allow_pickle=False), wanted)

    def to_bytes(self, values: np.ndarray) -> bytes:
        np.save(file := io.BytesIO(), self._replace_columns(values))
        return file.getvalue()


class PlyFile:
    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        self._ply = parse_ply(data)
        vertex = self._ply.elements.get("vertex", {})
        names = [name for name, column in vertex.items() if column.lengths is None]
        others = [i for i, name in enumerate(names) if not _GEOMETRY.fullmatch(name)]
        measured = [i for i in others if not COLOUR.fullmatch(names[i])]
        places, self.notes = select_columns(
            names, wanted, measured or others, lambda i: are_whole(vertex[names[i]].values)
        )
        self.names = [names[i] for i in places]
        self.values = np.stack([vertex[name].values for name in self.names], 1).astype(float)

    def to_bytes(self, values: np.ndarray) -> bytes:
        vertex = dict(self._ply.elements["vertex"])
        for name, column in zip(self.names, values.T, strict=True):
            dtype = vertex[name].values.dtype
            is_colour = dtype.kind != "f" and COLOUR.fullmatch(name)
            stored = np.rint(column).astype(dtype) if is_colour else column.astype(as_float(dtype))
            vertex[name] = Column(stored)
        return ply_bytes(self._ply._replace(elements=self._ply.elements | {"vertex": vertex}))


class GiftiFile(_ArrayFormat):
    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        self._data, image = data, cortex.parse_gifti(data)
        if image.get_arrays_from_intent("node index"):
            raise ValueError("it lists only some vertices: save a value for each")
        arrays, labels = self._arrays(image)
        if labels and not arrays:
            raise ValueError("it holds labels, which have no mean")
        if not arrays:
            raise ValueError("it holds no values: a surface belongs after --mesh")
        if len({len(array.data) for array in arrays.values()}) > 1:
            raise ValueError("its arrays differ in length")
        table = np.column_stack([a.data.reshape(len(a.data), -1) for a in arrays.values()])
        names = [array.meta.get("Name") or str(n + 1) for n, array in enumerate(arrays.values())]
        super().__init__(table, wanted, names if len(names) == table.shape[1] else ())
        self.notes += label_notes([array.meta.get("Name") or "an array" for array in labels])

    @staticmethod
    def _arrays(image: Any) -> tuple[dict[int, Any], list[Any]]:
        """The arrays of values by their place in the file, and the arrays of labels."""
        labels = image.get_arrays_from_intent("label")
        # Workbench gives every file a table of one label.
        if not labels and len(image.labeltable.labels) > 1:
            labels = [a for a in image.get_arrays_from_intent("none") if a.data.dtype.kind in "iu"]
        shape = [a for kind in ("pointset", "triangle") for a in image.get_arrays_from_intent(kind)]
        others = set(map(id, labels + shape))
        return {n: a for n, a in enumerate(image.darrays) if id(a) not in others}, labels

    def to_bytes(self, values: np.ndarray) -> bytes:
        table, used, changes = self._replace_columns(values), 0, {}
        for n, array in self._arrays(cortex.parse_gifti(self._data))[0].items():
            columns = range(used, used := used + array.data[0].size)
            if not set(columns).isdisjoint(self._places):
                is_double = array.data.dtype.name == "float64"
                part = table[:, columns].astype("<f8" if is_double else "<f4")
                changes[n] = part.reshape(array.data.shape)
        return cortex.gifti_with_arrays(self._data, changes)


class MorphFile(_ArrayFormat):
    """FreeSurfer's curv format, as in lh.thickness."""

    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        if not cortex.holds_freesurfer_values(data):
            raise ValueError("it is cut short, or is a surface, which belongs after --mesh")
        self._faces = int.from_bytes(data[7:11], "big", signed=True)
        with cortex.scratch_file() as path:
            path.write_bytes(data)
            super().__init__(
                import_extra("nibabel.freesurfer", "mesh").read_morph_data(path), wanted
            )

    def to_bytes(self, values: np.ndarray) -> bytes:
        file = io.BytesIO()
        import_extra("nibabel.freesurfer", "mesh").write_morph_data(file, values[:, 0], self._faces)
        return file.getvalue()


class MghFile(_ArrayFormat):
    """FreeSurfer's volumes, which hold a surface's values as (vertices, 1, 1, frames)."""

    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        self._data, image = data, self._image(data)
        volume = np.asarray(image.dataobj)
        # A long row of vertices may be folded over the three axes, the first running fastest.
        super().__init__(volume.reshape(np.prod(volume.shape[:3]), -1, order="F"), wanted)

    @staticmethod
    def _image(data: bytes) -> Any:
        return import_extra("nibabel", "mesh").MGHImage.from_bytes(data)

    def to_bytes(self, values: np.ndarray) -> bytes:
        old = self._image(self._data)
        volume = self._replace_columns(values).reshape(old.shape, order="F").astype(np.float32)
        image = type(old)(volume, old.affine, old.header)
        image.set_data_dtype(np.float32)
        return bytes(image.to_bytes())
