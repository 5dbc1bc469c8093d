"""A file with values at the vertices of a mesh, smoothed and stored again in its own format."""

import gzip
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

import jax
import numpy as np

from spherejax._core.checks import require
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.fields import smoothing
from spherejax.fields.fill_values import suspected_fill_values
from spherejax.fields.vertex_labels import is_numbered, lies_in_patches
from spherejax.fields.vertex_table import TableFile
from spherejax.io import vertex_arrays
from spherejax.io.files import atomic_write, refuse_to_replace
from spherejax.io.formats import parse_errors, read_bytes
from spherejax.io.meshes.files import format_of
from spherejax.io.vertex_cifti import CiftiFile, is_cifti, structure_of
from spherejax.io.vertex_columns import COLOUR, VertexFile
from spherejax.io.vertex_vtk import VtkFile
from spherejax.spaces.mesh import Mesh

_READERS: dict[str, Callable[[bytes, Sequence[str]], VertexFile]] = {
    "NPY": vertex_arrays.ArrayFile,
    "PLY": vertex_arrays.PlyFile,
    "VTK": VtkFile,
    "GIFTI": vertex_arrays.GiftiFile,
    "FreeSurfer": vertex_arrays.MorphFile,
    "MGH": vertex_arrays.MghFile,
    "MGZ": vertex_arrays.MghFile,
}
_NOT_VALUES = {
    "ANNOT": "holds labels, which have no mean",
    "LABEL": "lists only some vertices: save a value for each",
    "NII": "is not CIFTI-2: save the values of one surface as GIFTI",
    **dict.fromkeys(("OBJ", "STL", "OFF"), "is a mesh without values: it belongs after --mesh"),
}
_SUBTYPE = r"\.(func|shape|time|dscalar|dtseries)"
_SUFFIX = re.compile(
    rf"(({_SUBTYPE})?\.[gn]ii|\.(npy|ply|vt[kpu]|mg[hz]|[ct]sv|txt|dat|1d))?(\.gz)?$", re.I
)


@dataclass(frozen=True, eq=False)
class VertexValues:
    """Values from a file, a row for each vertex, with all that is needed to store them again.

    Attributes:
        values: (vertices, channels) in float64, with NaN where one is missing.
        names: of the channels.
        suffix: the end of the file's name that tells its format, such as ".func.gii".
        notes: a line for each part of the file that was left out, such as a column of labels.

    >>> import numpy as np, spherejax as sj
    >>> np.save("heat.npy", [3.0, 0, 0])
    >>> corner = sj.Mesh(np.eye(3), [[0, 1, 2]])
    >>> sj.fields.VertexValues.load("heat.npy").smooth(100, corner).save("even.npy")
    >>> np.load("even.npy").round(6)
    array([1., 1., 1.])
    """

    values: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    suffix: str
    source: Path
    _file: VertexFile = field(repr=False)
    _missing: float | None = None
    notes: tuple[str, ...] = ()
    _fills: tuple[float, ...] = field(default=(), repr=False)  # those found without `missing`
    _chosen_by_default: bool = field(default=False, repr=False)

    @classmethod
    @public_host
    def load(
        cls,
        path: str | os.PathLike[str],
        columns: str | Sequence[str] = (),
        *,
        missing: float | None = None,
        hemisphere: Literal["left", "right"] | None = None,
        surface: str | os.PathLike[str] | None = None,
    ) -> "VertexValues":
        """Read a .npy, CSV or PLY file, or with an extra a VTK, GIFTI, CIFTI or FreeSurfer one.

        The `vtk` extra reads .vtk, .vtp and .vtu files, and the `mesh` extra the cortical formats.

        Args:
            path: the file, gzipped or not.
            columns: by name, or by number from 1. By default, all that hold numbers other than
                coordinates, indices and labels.
            missing: a value that stands for no data, as 0 does on a cortex. `save` writes it back.
                Fill values such as −9999 and 1e20 are missing too, with a warning, unless this
                is NaN.
            hemisphere: which one to take from a CIFTI file that holds both.
            surface: the file of the mesh, whose metadata or name then gives the hemisphere.

        >>> import numpy as np, spherejax as sj
        >>> np.savetxt("heat.csv", np.eye(4), delimiter=",", header="x,y,warm,wet")
        >>> sj.fields.VertexValues.load("heat.csv").names
        ('warm', 'wet')
        """
        source, wanted = Path(path), [columns] if isinstance(columns, str) else [*map(str, columns)]
        data = read_bytes(source)
        kind = "NPY" if data.startswith(b"\x93NUMPY") else format_of(source, data)
        if hemisphere not in (None, "left", "right"):
            raise ValueError(f"hemisphere must be 'left' or 'right', got {hemisphere!r}")
        read = _READERS.get(kind)
        if is_cifti(data):
            kind, read = "CIFTI", partial(CiftiFile, structure=_structure(hemisphere, surface))
        elif kind in _NOT_VALUES:
            raise ValueError(f"{path} {_NOT_VALUES[kind]}")
        elif hemisphere:
            raise ValueError(f"a hemisphere is chosen only from a CIFTI file, which {path} is not")
        with parse_errors(source, kind if read else "a table"):
            file = read(data, wanted) if read else TableFile(source, wanted)
        require(
            str(path), file.values, lambda v: ~np.isinf(v), "finite, or NaN where it is missing"
        )
        suffix = next(_SUFFIX.finditer(source.name))[0]
        values, fills = _masked(source, file.values, missing)
        names, notes = tuple(file.names), tuple(file.notes)
        return cls(values, names, suffix, source.resolve(), file, missing, notes, fills, not wanted)

    @public_host
    def smooth(self, tau: float, mesh: Mesh) -> "VertexValues":
        """`sj.smooth` in float64.

        Args:
            tau: the time, which is the variance of the blur in the mesh's own lengths.
            mesh: the mesh, with a vertex for each row of the values.

        >>> import numpy as np, spherejax as sj
        >>> np.save("heat.npy", [3.0, 0, 0])
        >>> corner = sj.Mesh(np.eye(3), [[0, 1, 2]])
        >>> print(f"{sj.fields.VertexValues.load('heat.npy').smooth(1, corner).values.sum():.3f}")
        3.000
        """
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a sj.Mesh, got {type(mesh).__name__}")
        self._check_rows(mesh)
        if self._chosen_by_default:
            self._check_for_labels(mesh)
        with jax.enable_x64(True):
            values = np.asarray(smoothing.smooth_at_vertices(self.values, tau, mesh))
        return replace(self, values=values, _chosen_by_default=False)

    def _check_rows(self, mesh: Mesh) -> None:
        """Raise unless each row is a vertex. A spreadsheet may save empty rows round the values."""
        is_empty = np.isnan(self.values).all(1)
        above, below = is_empty.argmin(), is_empty[::-1].argmin()
        if 0 < len(is_empty) - len(mesh._given.vertices) <= above + below:
            raise ValueError(
                f"{self.source.name} has {len(is_empty):,} rows, but the mesh has "
                f"{len(mesh._given.vertices):,} vertices. {above:,} at the top and {below:,} at "
                "the bottom are empty or hold only dashes: delete those that are not vertices"
            )
        name = self.source.name + f", with {is_empty.sum():,} empty," * bool(is_empty.any())
        smoothing.check_rows(name, self.values.shape, mesh)

    def _check_for_labels(self, mesh: Mesh) -> None:
        """Raise if a channel is labels by its values, and warn if it may be amounts by region."""
        is_as_given = len(self.values) == len(mesh._given.vertices)
        faces = np.asarray(mesh._given.corners if is_as_given else mesh.faces)
        cure = "name the columns to smooth with --column (columns= in Python)"
        for name, column in zip(self.names, self.values.T, strict=False):
            if COLOUR.fullmatch(name) or not lies_in_patches(column, faces):
                continue
            start = f"the column {name!r} of {self.source.name} holds whole numbers in patches"
            if is_numbered(column):
                raise ValueError(f"{start}, as labels do, which have no mean: {cure}")
            warn(f"{start}. They are averaged, which is wrong if they are labels: {cure}")

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file with these values atomically, and never over the one that it came from.

        Args:
            path: a file whose name ends in `suffix`.

        >>> import numpy as np, spherejax as sj
        >>> np.save("heat.npy", [3.0, 0, 0])
        >>> sj.fields.VertexValues.load("heat.npy").save("copy.npy")
        """
        name = Path(path).name.lower()
        if not name.endswith(re.sub(f"^{_SUBTYPE}", "", self.suffix.lower())):
            raise ValueError(f"path must end in {self.suffix}, the file's format, got {path}")
        refuse_to_replace(self.source, path)
        stored = self._file.values
        kept = _is_fill(stored, self._missing) | np.isin(stored, self._fills)
        data = self._file.to_bytes(np.where(kept, stored, self.values))
        with atomic_write(path) as file:
            file.write(gzip.compress(data, 6, mtime=0) if name.endswith((".gz", ".mgz")) else data)


def _structure(hemisphere: str | None, surface: str | os.PathLike[str] | None) -> str:
    """Which surface of a CIFTI file is meant, or "" if nothing says."""
    stated = structure_of(Path(surface)) if surface else ""
    if hemisphere and not stated.endswith(hemisphere):
        if stated:
            warn(f"the {hemisphere} hemisphere is taken, although {surface} is marked {stated!r}")
        return hemisphere
    return stated


def _masked(
    path: Path, stored: np.ndarray, missing: float | None
) -> tuple[np.ndarray, tuple[float, ...]]:
    """The values with NaN for each that is missing, and the fill values that nobody named."""
    values, fills, remarks = np.where(_is_fill(stored, missing), np.nan, stored), [], []
    if missing is not None and np.isnan(missing):
        return values, ()
    if missing is not None and not np.isnan(values).any():
        remarks.append(f"no value in {path} is {missing:g}, so none is missing by that rule")
    for suspect, is_sure in suspected_fill_values(values[None]).items():
        found, fill = values == suspect, _spelled(float(suspect))
        start = f"{path} holds {fill} in {found.sum():,} places"
        if is_sure:
            values[found] = np.nan
            fills.append(float(suspect))
            remarks.append(f"{start}, which are masked: to keep them, give --missing nan")
        else:
            remarks.append(
                f"{start}, which are averaged: if they are no data, give --missing {fill}"
            )
    if remarks:
        warn(". ".join(remarks))
    return values, tuple(fills)


def _is_fill(values: np.ndarray, fill: float | None) -> np.ndarray:
    """Which values equal the fill value, which the file may have rounded to float32."""
    with np.errstate(over="ignore"):
        return np.isin(values, [] if fill is None else [fill, float(np.float32(fill))])


def _spelled(fill: float) -> str:
    """The shortest text that `_is_fill` takes for this value."""
    texts = (f"{fill:.{digits}g}" for digits in range(6, 18))
    return next(text for text in texts if _is_fill(np.array(fill), float(text)))
