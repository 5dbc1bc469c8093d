"""A file with values at the vertices of a mesh, smoothed and stored again in its own format."""

import gzip
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import jax
import numpy as np

from spherejax._core.checks import require
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.fields import smoothing
from spherejax.fields.vertex_table import TableFile
from spherejax.io import vertex_arrays
from spherejax.io.files import atomic_write, refuse_to_replace
from spherejax.io.formats import parse_errors, read_bytes
from spherejax.io.meshes.files import format_of
from spherejax.spaces.mesh import Mesh

_READERS: dict[str, Callable[[bytes, Sequence[str]], vertex_arrays.VertexFile]] = {
    "NPY": vertex_arrays.ArrayFile,
    "PLY": vertex_arrays.PlyFile,
    "GIFTI": vertex_arrays.GiftiFile,
    "FreeSurfer": vertex_arrays.MorphFile,
    "MGH": vertex_arrays.MghFile,
    "MGZ": vertex_arrays.MghFile,
}
_NOT_VALUES = {
    "ANNOT": "holds labels, which have no mean",
    "LABEL": "lists only some vertices: save a value for each",
    "NII": "is NIfTI or CIFTI: save the values of one surface as GIFTI",
    **dict.fromkeys(("OBJ", "STL", "OFF"), "is a mesh without values: it belongs after --mesh"),
}
_SUFFIX = re.compile(
    r"((\.(func|shape|time))?\.gii|\.(npy|ply|mg[hz]|[ct]sv|txt|dat|1d))?(\.gz)?$", re.I
)


@dataclass(frozen=True, eq=False)
class VertexValues:
    """Values from a file, a row for each vertex, with all that is needed to store them again.

    Attributes:
        values: (vertices, channels) in float64, with NaN where one is missing.
        names: of the channels.
        suffix: the end of the file's name that tells its format, such as ".func.gii".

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
    _file: vertex_arrays.VertexFile = field(repr=False)
    _missing: float | None = None

    @classmethod
    @public_host
    def load(
        cls,
        path: str | os.PathLike[str],
        columns: str | Sequence[str] = (),
        *,
        missing: float | None = None,
    ) -> "VertexValues":
        """Read a .npy, CSV or PLY file, or with the `mesh` extra a GIFTI or FreeSurfer one.

        Args:
            path: the file, gzipped or not.
            columns: by name, or by number from 1. By default, all that hold numbers other than
                coordinates and indices.
            missing: a value that stands for no data, as 0 does on a cortex. `save` writes it back.

        >>> import numpy as np, spherejax as sj
        >>> np.savetxt("heat.csv", np.eye(4), delimiter=",", header="x,y,warm,wet")
        >>> sj.fields.VertexValues.load("heat.csv").names
        ('warm', 'wet')
        """
        source, wanted = Path(path), [columns] if isinstance(columns, str) else [*map(str, columns)]
        data = read_bytes(source)
        kind = "NPY" if data.startswith(b"\x93NUMPY") else format_of(source, data)
        if kind in _NOT_VALUES:
            raise ValueError(f"{path} {_NOT_VALUES[kind]}")
        with parse_errors(source, kind if kind in _READERS else "a table"):
            file = _READERS[kind](data, wanted) if kind in _READERS else TableFile(source, wanted)
        require(
            str(path), file.values, lambda v: ~np.isinf(v), "finite, or NaN where it is missing"
        )
        suffix = next(_SUFFIX.finditer(source.name))[0]
        absent = _is_fill(file.values, missing)
        if missing is not None and not (absent | np.isnan(file.values)).any():
            warn(f"no value in {path} is {missing:g}, so none is missing")
        values = np.where(absent, np.nan, file.values)
        return cls(values, tuple(file.names), suffix, source.resolve(), file, missing)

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
        empty = np.isnan(self.values).all(1).sum()
        name = self.source.name + f", with {empty:,} empty," * bool(empty)
        smoothing.check_rows(name, self.values.shape, mesh)
        with jax.enable_x64(True):
            return replace(self, values=np.asarray(smoothing.smooth(self.values, tau, space=mesh)))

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
        if not name.endswith(re.sub(r"^\.(func|shape|time)", "", self.suffix.lower())):
            raise ValueError(f"path must end in {self.suffix}, the file's format, got {path}")
        refuse_to_replace(self.source, path)
        stored = self._file.values
        data = self._file.to_bytes(np.where(_is_fill(stored, self._missing), stored, self.values))
        with atomic_write(path) as file:
            file.write(gzip.compress(data, 6, mtime=0) if name.endswith((".gz", ".mgz")) else data)


def _is_fill(values: np.ndarray, fill: float | None) -> np.ndarray:
    """Which values equal the fill value, which the file may have rounded to float32."""
    with np.errstate(over="ignore"):
        return np.isin(values, [] if fill is None else [fill, float(np.float32(fill))])
