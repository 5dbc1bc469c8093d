"""Results as walk.npz and passage.npz. docs/formats.md describes the files."""

import os
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

from spherejax._core.checks import is_traced
from spherejax.io.archives import reading_result, restored_tree, stored_trees, write_archive
from spherejax.io.files import as_json
from spherejax.walk.execution.layout import gathered
from spherejax.walk.execution.pytrees import array_fields

Result = TypeVar("Result")
_VERSIONS = {"walk": 2, "passage": 1}


def save(path: str | os.PathLike[str], kind: str, result: Any) -> None:
    results = {name: getattr(result, name) for name in array_fields(result)}
    if is_traced(results, result.extras):
        raise TypeError("a run is saved on the host: return it from jit or grad first")
    trees, arrays = stored_trees(gathered(results), result.extras)
    if jax.process_index() == 0:
        facts = {"settings": as_json(result.settings), "trees": trees}
        write_archive(path, kind, _VERSIONS[kind], facts, arrays)


def load(path: str | os.PathLike[str], kind: str, result: type[Result]) -> Result:
    names = array_fields(result)
    with reading_result(path, kind, _VERSIONS[kind]) as (facts, arrays):
        bare = (kind, facts["version"]) == ("walk", 1)
        trees = _trees_of_version_1(arrays, names) if bare else facts["trees"]
        found = {name: restored_tree(trees[name], arrays) for name in (names[0], *trees)}
        return result(**found | {"settings": dict(facts["settings"])})


def _trees_of_version_1(arrays: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Version 1 had only the command's observables, each under its own name."""
    trees: dict[str, Any] = {name: ["dict", []] for name in ("mean", "stderr", "extras")}
    for entry in arrays:
        kind, _, name = entry.partition("_")
        if entry in names:
            trees[entry] = entry
        elif kind in ("mean", "stderr"):
            trees[kind][1].append([name, entry])
        else:
            trees["extras"][1].append([entry, entry])
    return trees
