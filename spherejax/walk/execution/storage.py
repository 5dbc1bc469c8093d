"""Results as walk.npz and passage.npz. docs/formats.md describes the files."""

import os
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from spherejax._core.checks import is_traced
from spherejax.io.archives import read_archive, write_archive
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
    trees = {name: _stored(tree, name, arrays) for name, tree in gathered(results).items()}
    trees["extras"] = _stored({k: np.asarray(a) for k, a in result.extras.items()}, "", arrays)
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
        found = {name: _restored(trees[name], arrays) for name in (names[0], *trees)}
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


def _stored(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A pytree as JSON: a leaf is the name of its entry, and a branch its kind and its children."""
    if node is None:
        return None
    children = jax.tree.leaves_with_path(node, lambda child: child is not node)
    if children and not children[0][0]:
        while name in arrays or name == "header":
            name += "_"
        arrays[name] = node
        return name
    if isinstance(node, dict):
        pairs = [(k if isinstance(k, str | int | float) else str(k), v) for k, v in node.items()]
    else:
        pairs = [(jax.tree_util.keystr(path, simple=True), child) for path, child in children]
    kind = type(node).__name__ if type(node) in (list, tuple) else "dict"
    stored = [[k, _stored(v, f"{name}_{k}" if name else str(k), arrays)] for k, v in pairs]
    return ["namedtuple" if hasattr(node, "_fields") else kind, stored]


def _restored(node: Any, arrays: dict[str, Any]) -> Any:
    if not isinstance(node, list):
        return None if node is None else arrays[node]
    kind, pairs = node
    children = {key: _restored(child, arrays) for key, child in pairs}
    if kind == "namedtuple":
        return namedtuple("Saved", children, rename=True)(*children.values())  # type: ignore[misc,call-arg]
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())
