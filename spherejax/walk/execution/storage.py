"""Results as walk.npz and passage.npz. docs/formats.md describes the files."""

import os
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from spherejax._core.checks import is_traced
from spherejax.io.archives import read_archive, restored_tree, stored_tree, write_archive
from spherejax.io.files import as_json
from spherejax.walk.execution.layout import gathered
from spherejax.walk.execution.pytrees import array_fields

Result = TypeVar("Result")
_VERSIONS = {"walk": 2, "passage": 1}


def save(path: str | os.PathLike[str], kind: str, result: Any) -> None:
    results = {name: getattr(result, name) for name in array_fields(result)}
    if is_traced(results, result.extras):
        raise TypeError("a run is saved on the host: return it from jit or grad first")
    arrays: dict[str, Any] = {}
    trees = {name: stored_tree(tree, name, arrays) for name, tree in gathered(results).items()}
    trees["extras"] = stored_tree({k: np.asarray(a) for k, a in result.extras.items()}, "", arrays)
    if jax.process_index() == 0:
        facts = {"settings": as_json(result.settings), "trees": trees}
        write_archive(path, kind, _VERSIONS[kind], facts, arrays)


def load(path: str | os.PathLike[str], kind: str, result: type[Result]) -> Result:
    try:
        facts, arrays = read_archive(path, kind, _VERSIONS[kind])
    except ValueError as error:
        raise ValueError(f"{path} {error}") from error
    names = array_fields(result)
    try:
        bare = (kind, facts["version"]) == ("walk", 1)
        trees = _trees_of_version_1(arrays, names) if bare else facts["trees"]
        found = {name: restored_tree(trees[name], arrays) for name in (names[0], *trees)}
        return result(**found | {"settings": dict(facts["settings"])})
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from error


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
