"""Stored .npz files: arrays, and a JSON header that names the format and its version."""

import json
import os
import zipfile
from collections import namedtuple
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from spherejax.io.files import atomic_write, header


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    facts: dict[str, Any],
    arrays: dict[str, Any],
) -> None:
    text = json.dumps(header(kind, version) | facts)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": text, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, _as_numpy_dtype(np.asarray(array)), allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], kind: str, newest: int, arrays: bool = True
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The caller puts the file's name before a ValueError's message."""
    with open(path, "rb") as file:
        try:
            with np.load(file) as archive:
                facts = json.loads(str(archive["header"]))
                entries = {name: archive[name] for name in archive if arrays and name != "header"}
            found, newer = facts["format"], facts["version"] > newest
        except MemoryError:
            raise
        except Exception as error:  # zip, zlib, NumPy and JSON each have errors of their own
            raise ValueError(f"is truncated, damaged or no {kind}") from error
    if found != f"spherejax.{kind}":
        raise ValueError(f"is no {kind}: its format is {found}")
    if newer:
        raise ValueError(f"has format version {facts['version']}, from a newer spherejax")
    return facts, entries


@contextmanager
def reading_result(
    path: str | os.PathLike[str], kind: str, newest: int
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """`read_archive`, with errors that name the file. A missing entry counts as damage."""
    try:
        found = read_archive(path, kind, newest)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from error
    try:
        yield found
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from error


def stored_trees(
    fields: dict[str, Any], extras: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's `trees` for a result's fields and extras, and the arrays that they name."""
    arrays: dict[str, Any] = {}
    trees = {name: _stored_tree(tree, name, arrays) for name, tree in fields.items()}
    trees["extras"] = _stored_tree({k: np.asarray(a) for k, a in extras.items()}, "", arrays)
    return trees, arrays


def _stored_tree(node: Any, name: str, arrays: dict[str, Any]) -> Any:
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
    stored = [[k, _stored_tree(v, f"{name}_{k}" if name else str(k), arrays)] for k, v in pairs]
    return ["namedtuple" if hasattr(node, "_fields") else kind, stored]


def restored_tree(node: Any, arrays: dict[str, Any]) -> Any:
    if not isinstance(node, list):
        return None if node is None else arrays[node]
    kind, pairs = node
    children = {key: restored_tree(child, arrays) for key, child in pairs}
    if kind == "namedtuple":
        return namedtuple("Saved", children, rename=True)(*children.values())  # type: ignore[misc,call-arg]
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())


def _as_numpy_dtype(array: np.ndarray) -> np.ndarray:
    """Widen types such as bfloat16, which NumPy would load as raw bytes, to float32."""
    return array.astype(np.float32) if array.dtype.kind == "V" else array
