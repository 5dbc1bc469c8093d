"""Trajectories in an xarray Dataset, laid out as the CF conventions say, as a row for each fix.

CF's appendix H.4 has four layouts: a single trajectory; an array with a padded row for each; a
contiguous ragged array, with a count of each one's fixes; and an indexed ragged array, with the
number of each fix's trajectory.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from spherejax.io.tables import limits
from spherejax.io.tables.cf_values import attribute, decoded, stored_values, unit_of
from spherejax.io.tables.columnar import Columns
from spherejax.io.tables.layout import Recognise

_Dims = tuple[Any, ...]
# The standard name of each coordinate, its usual names, and its units.
_COORDINATES = {
    "lon": ("longitude", "lon|longitude", r"degrees?_?(e|east)"),
    "lat": ("latitude", "lat|latitude", r"degrees?_?(n|north)"),
    "time": ("time", "time", r"\w+ since .*"),
}


def declared_variables(dataset: Any) -> dict[str, str]:
    """The variables that are plainly the "track", "time", "lon" and "lat"."""
    dims = _position_dims(dataset)
    if dims is None:
        ids = _with_attribute(dataset, "cf_role", "trajectory_id")
        found = {"track": ids, "time": _coordinate(dataset, "time")}
    else:
        found = {role: _coordinate(dataset, role, dims) for role in _COORDINATES}
        found["track"] = _ids(dataset, dims)
    return {role: str(names[0]) for role, names in found.items() if len(names) == 1}


def trajectory_columns(dataset: Any, recognise: Recognise) -> Columns:
    """A column for each variable of the fixes, and for each variable of their trajectories."""
    dims = _position_dims(dataset) or _known_dims(dataset, recognise)
    shape = tuple(dataset.sizes[dim] for dim in dims)
    limits.check_size(rows=math.prod(shape))
    names = _variables(dataset, dims)
    limits.check_size(sum(dataset[name].nbytes for name in names))
    kept = np.flatnonzero(~_padding(dataset, dims, names))
    places = dict(zip(dims, np.unravel_index(kept, shape), strict=True))
    places |= {dim: _owners(dataset, name, dims[0]) for dim, name in _ragged(dataset, dims).items()}

    def column(name: Any, rows: slice) -> np.ndarray:
        variable = dataset[name]
        # Only the part that these rows need is loaded.
        at = {dim: places[dim][rows] for dim in variable.dims}
        first = {dim: max(indices.min(), 0) for dim, indices in at.items()}
        part = variable[{dim: slice(first[dim], max(i.max(), 0) + 1) for dim, i in at.items()}]
        values = stored_values(part)[
            tuple(np.maximum(i - first[d], 0) for d, i in at.items()) or ...
        ]
        values = decoded(np.broadcast_to(values, kept[rows].shape), variable)
        for indices in at.values():
            if (indices < 0).any():
                values = np.array(
                    [None if i < 0 else v for i, v in zip(indices, values, strict=True)], object
                )
        return values

    def batches(positions: list[int], size: int) -> Iterator[list[Any]]:
        for start in range(0, len(kept), size):
            yield [column(names[i], slice(start, start + size)) for i in positions]

    units = {i: unit_of(dataset[name]) for i, name in enumerate(names)}
    return Columns(list(map(str, names)), len(kept), batches, units, kept.tolist())


def _with_attribute(dataset: Any, key: str, value: str) -> list[Any]:
    return [name for name, v in dataset.variables.items() if attribute(v, key) == value]


def _coordinate(dataset: Any, role: str, dims: _Dims | None = None) -> list[Any]:
    """The likeliest variables for a coordinate. Errors and release sites have its units too."""
    standard, usual, units = _COORDINATES[role]
    ranks = {}
    for name, variable in dataset.variables.items():
        is_standard = attribute(variable, "standard_name") == standard
        is_standard |= role == "time" and attribute(variable, "axis") == "T"
        is_named = bool(re.fullmatch(usual, str(name), re.IGNORECASE))
        has_units = re.fullmatch(units, attribute(variable, "units"), re.IGNORECASE)
        fits = variable.ndim and (dims is None or set(variable.dims) <= set(dims))
        if fits and (is_standard or is_named or has_units):
            ranks[name] = (is_standard or is_named, variable.size, is_standard, is_named)
    # A variable with one value for each trajectory gives way to one with more.
    of_ids = [dataset[name].dims for name in _with_attribute(dataset, "cf_role", "trajectory_id")]
    largest = max((rank[1] for rank in ranks.values()), default=0)
    ranks = {n: r for n, r in ranks.items() if r[1] == largest or dataset[n].dims not in of_ids}
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def _position_dims(dataset: Any) -> _Dims | None:
    """The dimensions of longitude and latitude, with any of trajectories first."""
    kind = str(dataset.attrs.get("featureType", "trajectory"))
    if not re.search("traj|point", kind, re.IGNORECASE):
        raise ValueError(f"its featureType is {kind[:60]!r}, and tracks need 'trajectory'")
    lons, lats = _coordinate(dataset, "lon"), _coordinate(dataset, "lat")
    if not (lons and lats):
        return None
    dims = dataset[lons[0]].dims
    if set(dims) != set(dataset[lats[0]].dims) or len(dims) > 2:
        raise ValueError("it holds a grid, not trajectories: spherejax smooth reads grids")
    return _trajectories_first(dataset, dims)


def _known_dims(dataset: Any, recognise: Recognise) -> _Dims:
    """The dimensions of the variables that the caller knows best, such as x, y and z."""
    options = dict.fromkeys(v.dims for v in dataset.variables.values() if v.ndim in (1, 2))
    if not options:
        raise ValueError("it has no variable of one or two dimensions, as trajectories have")
    best = max(options, key=lambda dims: recognise(list(map(str, _variables(dataset, dims))))[:2])
    return _trajectories_first(dataset, best)


def _trajectories_first(dataset: Any, dims: _Dims) -> _Dims:
    ids = _with_attribute(dataset, "cf_role", "trajectory_id")
    of_ids = [dataset[name].dims for name in ids]
    of_times = [dataset[name].dims for name in _coordinate(dataset, "time", dims)]

    def is_along_a_track(dim: Any) -> tuple[bool, bool, bool]:
        is_named = re.match("obs|time|frame|step|t$", str(dim), re.IGNORECASE)
        return (dim,) not in of_ids, (dim,) in of_times, bool(is_named)

    return tuple(sorted(dims, key=is_along_a_track))


def _ragged(dataset: Any, dims: _Dims) -> dict[Any, Any]:
    """For a ragged array, the dimension of trajectories and the variable that assigns the fixes."""
    for name, variable in dataset.variables.items() if len(dims) == 1 else ():
        if variable.dims == dims:
            if (owner := attribute(variable, "instance_dimension")) in dataset.sizes:
                return {owner: name}
        # The Global Drifter Program's older files and NOAA's GNOME name their counts instead.
        elif variable.ndim == 1 and (
            attribute(variable, "sample_dimension") == dims[0]
            or str(name).lower() in ("rowsize", "particle_count")
        ):
            return {variable.dims[0]: name}
    return {}


def _owners(dataset: Any, name: Any, dim: Any) -> np.ndarray:
    """The index of each fix's trajectory. A fix that has none gets -1."""
    variable, count = dataset[name], dataset.sizes[dim]
    numbers = variable.values
    if numbers.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} must hold whole numbers, to assign fixes to trajectories")
    if variable.dims == (dim,):
        tracks = dataset.sizes[attribute(variable, "instance_dimension")]
        if (wrong := (numbers < 0) | (numbers >= tracks)).any():
            raise ValueError(
                f"row {wrong.argmax()} (from 0): {name!r} is {numbers[wrong][0]:g}, but must "
                f"number the {tracks:,} trajectories from 0"
            )
        return np.nan_to_num(numbers.astype(float), nan=-1).astype(int)
    counts = np.nan_to_num(numbers.astype(float))
    if (counts < 0).any() or counts.sum() > count:
        raise ValueError(f"the counts in {name!r} do not add up to the {count:,} fixes")
    owners = np.repeat(np.arange(len(counts)), counts.astype(int))
    return np.pad(owners, (0, count - len(owners)), constant_values=-1)


def _variables(dataset: Any, dims: _Dims) -> list[Any]:
    """The variables that have a value for each fix. A bare dimension counts its indices."""
    ragged = _ragged(dataset, dims)
    names = [
        name
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= {*dims, *ragged} and len(set(variable.dims)) == variable.ndim
        if variable.ndim or attribute(variable, "cf_role") == "trajectory_id"
    ]
    return names + [dim for dim in (*ragged, *dims) if dim not in dataset.variables]


def _ids(dataset: Any, dims: _Dims) -> list[Any]:
    names = _variables(dataset, dims)
    if ids := [n for n in _with_attribute(dataset, "cf_role", "trajectory_id") if n in names]:
        return ids[:1]
    # GNOME groups its fixes by time, and gives each its own id.
    for dim in dims[:-1] or _ragged(dataset, dims).keys() - {"time"}:
        return [
            next((n for n in names if str(n).lower() == "id" and dataset[n].dims == (dim,)), dim)
        ]
    return []


def _padding(dataset: Any, dims: _Dims, names: list[Any]) -> np.ndarray:
    """Where an array with a row for each trajectory holds no fix."""
    axes = [*_coordinate(dataset, "lon", dims), *_coordinate(dataset, "lat", dims)] or names
    full = [dataset[n] for n in axes if dataset[n].ndim == 2 and dataset[n].dtype.kind == "f"]
    empty = np.full([dataset.sizes[dim] for dim in dims], bool(full))
    for variable in full:
        empty &= np.isnan(variable.transpose(*dims).values)
    return empty
