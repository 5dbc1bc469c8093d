"""Values at vertices in the point data of a VTK, VTP or VTU file."""

import re
from collections.abc import Sequence

import numpy as np

from spherejax.io.meshes.vtk_files import PointArray, read_point_data, with_point_data
from spherejax.io.vertex_columns import COLOUR, are_whole, as_float, select_columns

_GEOMETRY_ROLES = "Normals", "Tangents", "TCoords", "GlobalIds", "PedigreeIds", "ProcessIds"
_GEOMETRY = re.compile(r"(point_?)?normals?|tcoords|texture.?coordinates|vtk\w+|gmsh:.*", re.I)


class VtkFile:
    """A `VertexFile` with a column for each component of each array, named as "velocity:0" is."""

    def __init__(self, data: bytes, wanted: Sequence[str]) -> None:
        self._data, (self._arrays, has_cell_data) = data, read_point_data(data)
        names, columns, others, measured = list[str](), [], list[int](), list[int]()
        for index, array in self._arrays.items():
            width = array.values.shape[1]
            places = range(len(names), len(names) + width)
            names += [f"{array.name}:{n}" for n in range(width)] if width > 1 else [array.name]
            columns += [(index, n) for n in range(width)]
            if array.role not in _GEOMETRY_ROLES and not _GEOMETRY.fullmatch(array.name):
                others += places
                measured += [] if _is_colour(array) else places
        if has_cell_data and not (others or wanted):
            raise ValueError("its values are on cells: apply Cell Data to Point Data in ParaView")
        if not names:
            raise ValueError("it holds no point data: a surface belongs after --mesh")
        stored = [self._arrays[index].values[:, n] for index, n in columns]
        chosen, self.notes = select_columns(
            names, wanted, measured or others, lambda i: are_whole(stored[i])
        )
        self._columns, self.names = [columns[i] for i in chosen], [names[i] for i in chosen]
        self.values = np.stack([stored[i] for i in chosen], 1).astype(float)

    def to_bytes(self, values: np.ndarray) -> bytes:
        changes: dict[int, np.ndarray] = {}
        for (index, component), column in zip(self._columns, values.T, strict=True):
            old, is_colour = self._arrays[index].values, _is_colour(self._arrays[index])
            if index not in changes:
                changes[index] = old.astype(old.dtype if is_colour else as_float(old.dtype))
            changes[index][:, component] = np.rint(column) if is_colour else column
        return with_point_data(self._data, changes)


def _is_colour(array: PointArray) -> bool:
    is_named = bool(COLOUR.fullmatch(f"{array.name}:0"))
    return array.values.dtype == np.uint8 and (is_named or array.values.shape[1] in (3, 4))
