"""Values on one hemisphere of a dense CIFTI-2 file (dscalar or dtseries), through nibabel."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.formats import check_expanded_size, parse_errors, read_bytes
from spherejax.io.meshes import cortex
from spherejax.io.meshes.files import format_of
from spherejax.io.vertex_columns import are_whole, as_float, select_columns

_NIFTI_2 = re.compile(rb"....n\+2\0", re.DOTALL)
_CIFTI_EXTENSION = 32
_SIDES = {"left": {"l", "lh", "left"}, "right": {"r", "rh", "right"}}


def is_cifti(data: bytes) -> bool:
    return bool(_NIFTI_2.match(data)) and b"<CIFTI" in data


def structure_of(surface: Path) -> str:
    """What a surface is, such as "cortexleft" by its metadata, "left" by its name, or else ""."""
    data = read_bytes(surface)
    if format_of(surface, data) == "GIFTI":
        with parse_errors(surface, "GIFTI"):
            image = cortex.parse_gifti(data)
        for part in *image.get_arrays_from_intent("pointset"), image:
            name = _letters(part.meta.get("AnatomicalStructurePrimary", ""))
            if name.endswith(("left", "right", "cerebellum")):
                return name
    words = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[LR])", " ", surface.name).lower())
    sides = [side for side, spellings in _SIDES.items() if spellings.intersection(words)]
    return sides[0] if len(sides) == 1 else ""


def _letters(structure: str) -> str:
    """GIFTI's "CortexLeft" and "CIFTI_STRUCTURE_CORTEX_LEFT" both give "cortexleft"."""
    return re.sub(r"[^a-z]", "", structure.lower()).removeprefix("ciftistructure")


class CiftiFile:
    """A `VertexFile` for one surface. Vertices that it omits, as on the medial wall, are NaN."""

    def __init__(self, data: bytes, wanted: Sequence[str], structure: str) -> None:
        self._data, (_, cifti, matrix) = data, _parse(data)
        with warnings.catch_warnings(action="ignore"):
            axes = [cifti.get_axis(n) for n in range(matrix.ndim)]
        kinds = [type(axis).__name__ for axis in axes]
        if "LabelAxis" in kinds:
            raise ValueError("it holds labels, which have no mean")
        if kinds not in (["ScalarAxis", "BrainModelAxis"], ["SeriesAxis", "BrainModelAxis"]):
            raise ValueError("it holds parcels or connectivity: give a dscalar or a dtseries file")
        maps, models = axes
        if matrix.shape != (len(maps), len(models)):
            raise ValueError("it is damaged: its matrix does not have the shape in its header")
        name = _chosen_surface(list(models.nvertices), structure)
        self._entries = np.flatnonzero((models.name == name) & models.surface_mask)
        self._vertices, count = models.vertex[self._entries], models.nvertices[name]
        if self._vertices.max() >= count or len(set(self._vertices)) < len(self._vertices):
            raise ValueError(f"it is damaged: it repeats a vertex, or names one beyond {count:,}")
        titles = maps.name if kinds[0] == "ScalarAxis" else [""] * len(maps)
        names = [str(title or n + 1) for n, title in enumerate(titles)]
        self._maps, self.notes = select_columns(
            names, wanted, range(len(names)), lambda i: are_whole(matrix[i, self._entries])
        )
        self.names = [names[i] for i in self._maps]
        check_expanded_size(count * len(self._maps))
        self.values = np.full((count, len(self._maps)), np.nan)
        self.values[self._vertices] = matrix[np.ix_(self._maps, self._entries)].T
        if len(self._entries) < len(models):
            shown = name.removeprefix("CIFTI_STRUCTURE_")
            self.notes.insert(0, f"only {shown} is smoothed, and the rest is copied unchanged")

    def to_bytes(self, values: np.ndarray) -> bytes:
        """Only the matrix and its type are written anew, so the XML keeps every byte."""
        header, _, matrix = _parse(self._data)
        matrix = matrix.astype(as_float(matrix.dtype))
        matrix[np.ix_(self._maps, self._entries)] = values[self._vertices].T
        header.set_data_dtype(matrix.dtype)
        header.set_slope_inter(1, 0)
        extensions = self._data[len(header.binaryblock) : header.get_data_offset()]
        stored = matrix.astype(header.get_data_dtype(), copy=False)
        return bytes(header.binaryblock + extensions + stored.tobytes("F"))


def _parse(data: bytes) -> tuple[Any, Any, np.ndarray]:
    """The NIfTI header, the CIFTI header, and the matrix with its scaling applied."""
    nibabel, file = import_extra("nibabel", "mesh"), io.BytesIO(data)
    # nibabel's check would log that the voxels have no size, which is usual in CIFTI.
    with warnings.catch_warnings(action="ignore"):
        header = nibabel.Nifti2Header.from_fileobj(file, check=False)
        found = [e.get_content() for e in header.extensions if e.get_code() == _CIFTI_EXTENSION]
    shape = header.get_data_shape()
    if not found or shape[:4] != (1, 1, 1, 1):
        raise ValueError("it is NIfTI, and not CIFTI-2")
    if header.get_data_offset() + math.prod(shape) * header.get_data_dtype().itemsize > len(data):
        raise ValueError("it is cut short: it holds less than its header announces")
    return header, found[0], header.data_from_fileobj(file).reshape(shape[4:], order="F")


def _chosen_surface(names: list[str], structure: str) -> str:
    """The surface that is this structure, or is on this side, or else is the only one."""
    if not names:
        raise ValueError("it holds only voxels, and no values on a surface")
    found = [name for name in names if _letters(name).endswith(structure)]
    if len(found) > 1 and structure:
        found = [name for name in found if "CORTEX" in name]
    if len(found) == 1:
        return found[0]
    held = " and ".join(name.removeprefix("CIFTI_STRUCTURE_") for name in names)
    cause = f"none is {structure!r}" if structure else "the mesh does not say which it is"
    raise ValueError(
        f"it holds values on {held}, and {cause}: give --hemisphere left or right "
        "(hemisphere= in Python), with that hemisphere's mesh"
    )
