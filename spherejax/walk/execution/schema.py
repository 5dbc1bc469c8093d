"""The stored form of a checkpoint's trees. docs/formats.md describes the file.

Every string here is part of the format. The classes and their fields may be renamed, but these
strings may not.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax.problem.problem import Problem
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.mesh.geometry import OnMesh
from spherejax.spaces.regions import nearest
from spherejax.walk.execution.moments import Moments, PassageTotals, leaves_of_moments
from spherejax.walk.execution.progress import Group, Progress, Results
from spherejax.walk.execution.records import Averages, Rows
from spherejax.walk.steppers.decay import Ending
from spherejax.walk.steppers.fixed import Snapshot

VERSION = 3
Arrays = dict[str, np.ndarray]


class _Record(NamedTuple):
    kind: type
    fields: dict[str, str]  # from the stored name to the attribute


_RECORDS = {
    "moments": _Record(
        Moments,
        {
            "mean": "mean",
            "spread": "spread",
            "mean_residue": "mean_residue",
            "spread_residue": "spread_residue",
            "unit": "unit",
        },
    ),
    "averages": _Record(Averages, {"mean": "mean", "deviation": "deviation"}),
    "rows": _Record(Rows, {"filled": "filled"}),
    "state": _Record(
        Snapshot,
        {
            "place": "position",
            "previous": "previous",
            "x0": "x0",
            "carry": "carry",
            "hit_step": "hit_step",
            "clearance": "distance",
            "ending": "ending",
        },
    ),
    "ending": _Record(Ending, {"removed": "removed", "share": "share"}),
    "on_mesh": _Record(OnMesh, {"face": "face", "weights": "weights", "touched": "touched"}),
}
_OPTIONAL = {"ending"}  # fields that are left out if they are None, as in a walk without decay
# The totals of a first passage are stored as a tuple, with the attributes in this order. Nothing
# reads the fourth entry, which is written as 0.
_PASSAGE_TOTALS = "times", "fates", "regions", None, "moves"


def encode_progress(progress: Progress, arrays: Arrays) -> Any:
    totals, group = progress.totals, progress.group
    if isinstance(totals, PassageTotals):
        totals = tuple(
            getattr(totals, name) if name else np.zeros((), int) for name in _PASSAGE_TOTALS
        )
    stored = {
        "walkers_done": progress.walkers_done,
        "results": [*map(_with_paths_transposed, progress.results)],
        "moments": totals,
        "group_size": group.size if group else 0,
        "steps_done": group.steps_done if group else 0,
        "state": group and group.state,
        "records": group and (None, group.paths and group.paths.filled),
    }
    return encode(stored, arrays)


def decode_progress(tree: Any, arrays: Arrays) -> Progress:
    stored = decode(tree, arrays)
    totals, group = stored["moments"], None
    if isinstance(totals, tuple):
        named = zip(_PASSAGE_TOTALS, totals, strict=True)
        totals = PassageTotals(**{name: value for name, value in named if name})
    elif totals is not None and not any(isinstance(leaf, Averages) for leaf in totals):
        totals = _with_moments(None, totals, stored["walkers_done"], 0)
    if stored["state"] is not None:
        size, (moments, paths) = stored["group_size"], stored["records"]
        paths = None if paths is None else Rows(paths)
        group = Group(size, stored["steps_done"], stored["state"], paths)
        if moments is not None:
            totals = _with_moments(totals, moments, size, stored["walkers_done"])
    results = [_with_paths_transposed(chunk) for chunk in stored["results"] if chunk]
    return Progress(stored["walkers_done"], results, totals, group)


def _with_moments(
    totals: list[Averages] | None, moments: Any, count: int, before: int
) -> list[Averages]:
    """Versions 1 and 2 stored `Moments`, and kept those of the walkers under way apart."""
    leaves = leaves_of_moments(moments)  # version 1 had them in a dict
    totals = totals or [Averages.empty(leaf, np.dtype(np.float64)) for leaf in leaves]
    for averages, leaf in zip(totals, leaves, strict=True):
        averages.add(leaf, count, before, 0, len(leaf.mean))
    return totals


def _with_paths_transposed(results: Results) -> Results:
    """Finished paths are stored with the walkers first, and a `Run` has the records first."""
    return {name: a.swapaxes(0, 1) if name == "paths" else a for name, a in results.items()}


def upgrade_from_version_1(progress: Progress, problem: Problem, dtype: np.dtype) -> None:
    """Version 1 did not store which region took a walker."""
    trap, geometry = problem.absorb, problem.space._geometry(jax.device_put(np.ones((), dtype)))
    for results in progress.results:
        position = None if trap is None else geometry.position_of(results["positions"].T)
        region = -1 if trap is None else nearest(trap, geometry, position)
        absorbed = np.isfinite(results["hit_times"])
        results["hit_region"] = np.where(absorbed, region, -1).astype(np.int32)
    if (group := progress.group) is None:
        return
    state = group.state
    if not (isinstance(problem.space, ConstantCurvature) or isinstance(state.position, OnMesh)):
        # It also held the points of an implicit surface as one array.
        state = state._replace(position=(*state.position[0].T,), previous=(*state.previous[0].T,))
    progress.group = group._replace(state=state)


def encode(node: Any, arrays: Arrays) -> Any:
    """A tree as JSON, in which a branch is a pair of its kind and its content.

    Its arrays are added to `arrays`, and the tree holds their names.
    """
    if node is None or type(node) in (int, float, str):
        return node
    for name, (kind, fields) in _RECORDS.items():
        if isinstance(node, kind):
            values = {key: getattr(node, attribute) for key, attribute in fields.items()}
            kept = (key for key in values if values[key] is not None or key not in _OPTIONAL)
            return [name, {key: encode(values[key], arrays) for key in kept}]
    if isinstance(node, dict):
        return ["dict", {key: encode(value, arrays) for key, value in node.items()}]
    if type(node) in (list, tuple):
        return [type(node).__name__, [encode(value, arrays) for value in node]]
    if isinstance(node, tuple):
        raise TypeError(f"the checkpoint's schema has no record for {type(node).__name__}")
    name = f"array_{len(arrays)}"
    arrays[name] = np.asarray(node)
    return ["array", name]


def decode(node: Any, arrays: Arrays) -> Any:
    if not isinstance(node, list):
        return node
    name, content = node
    if name == "array":
        return arrays[content]
    if name in ("list", "tuple"):
        return (list if name == "list" else tuple)(decode(value, arrays) for value in content)
    values = {key: decode(value, arrays) for key, value in content.items()}
    if name == "dict":
        return values
    if name == "moments":  # version 1 had no unit
        values.setdefault("unit", np.ones_like(values["mean"]))
    (kind, fields), values = _RECORDS[name], dict.fromkeys(_OPTIONAL) | values
    return kind(**{attribute: values[key] for key, attribute in fields.items()})
