"""Saving a walk's progress, and picking it up again.

A checkpoint is an .npz file. Its entry `header` is JSON: the format, its version, the settings of
the walk, and the progress as a tree whose leaves name the other entries.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spherejax._core.files import atomic_write
from spherejax.walk.moments import Moments
from spherejax.walk.movers.mesh import OnMesh
from spherejax.walk.pieces import Tally
from spherejax.walk.step import State

FORMAT, VERSION = "spherejax.checkpoint", 1
_RECORDS: dict[str, Any] = {"moments": Moments, "state": State, "on_mesh": OnMesh}


@dataclass(frozen=True)
class Checkpoint:
    """The file for one walk. `settings` is JSON that determines the walk's result."""

    path: Path
    settings: dict[str, Any]

    def save(self, tally: Tally) -> None:
        arrays: dict[str, Any] = {}
        progress = _encode(vars(tally), arrays)
        header = {"format": FORMAT, "version": VERSION, "settings": self.settings}
        with atomic_write(self.path) as file:
            np.savez(file, header=json.dumps(header | {"progress": progress}), **arrays)

    def load(self) -> Tally:
        """The saved progress, or none if there is no file."""
        if not self.path.exists():
            return Tally()
        try:
            with self.path.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            known = header["format"] == FORMAT
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is truncated, damaged or no checkpoint") from error
        if not known:
            raise self._refusal("is no checkpoint")
        if header["version"] > VERSION:
            raise self._refusal(f"has format version {header['version']}, from a newer spherejax")
        saved, asked = header["settings"], json.loads(json.dumps(self.settings))
        for name in {**asked, **saved}:
            if (was := saved.get(name)) != (now := asked.get(name)):
                raise self._refusal(f"is from other settings: {name} was {was}, and is {now}")
        return Tally(**_decode(header["progress"], arrays))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"the checkpoint {self.path} {reason}. Delete it to start afresh")


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    """A tree as JSON, each branch a pair of its kind and its content."""
    if node is None or type(node) in (int, float):
        return node
    for kind, record in _RECORDS.items():
        if isinstance(node, record):
            return [kind, {name: _encode(v, arrays) for name, v in node._asdict().items()}]
    if isinstance(node, dict):
        return ["dict", {name: _encode(value, arrays) for name, value in node.items()}]
    if isinstance(node, list | tuple):
        return [type(node).__name__, [_encode(value, arrays) for value in node]]
    name = f"array_{len(arrays)}"
    arrays[name] = np.asarray(node)
    return ["array", name]


def _decode(node: Any, arrays: dict[str, Any]) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind == "array":
        return arrays[content]
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_decode(value, arrays) for value in content)
    return _RECORDS.get(kind, dict)(**{k: _decode(value, arrays) for k, value in content.items()})
