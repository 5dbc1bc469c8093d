"""Saving a walk's progress, and picking it up again. docs/formats.md describes the file."""

import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spherejax._core.archives import read_archive, write_archive
from spherejax._core.checks import require, require_scalar
from spherejax._core.files import as_json
from spherejax.spaces.mesh.mover import OnMesh
from spherejax.spaces.regions import nearest
from spherejax.walk.machinery import identity
from spherejax.walk.machinery.identity import Subject
from spherejax.walk.machinery.moments import Moments, leaves_of_moments
from spherejax.walk.machinery.pieces import Tally
from spherejax.walk.machinery.stopping import stopping_on_request
from spherejax.walk.physics.step import Dynamics, State

VERSION = 2
_RECORDS: dict[str, Any] = {"moments": Moments, "state": State, "on_mesh": OnMesh}
_WALKING_PER_SAVING = 20


@dataclass(frozen=True)
class Checkpoint:
    """For `checkpoint=` of `simulate` or `first_passage`, where a bare path does not say enough.

    Args:
        path: the file that the walk is saved to as it goes, and resumed from.
        seconds: the time between saves. By default it is saved after each piece of about a
            second, or less often if saving would take more than 5% of the time.
        settings: JSON of your own that must also agree before the walk resumes.

    >>> import os, jax, spherejax as sj
    >>> checkpoint = sj.Checkpoint("progress.npz", seconds=600, settings={"sample": "B7"})
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1, 4, n_walkers=1000, checkpoint=checkpoint)
    >>> os.path.exists("progress.npz")
    True
    """

    path: str | os.PathLike[str]
    seconds: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {self.path!r}")
        if self.seconds is not None:
            require_scalar(seconds=self.seconds)
            require("seconds", self.seconds, lambda s: s >= 0, "0 or more")
        if not isinstance(self.settings, dict):
            raise TypeError(f"settings must be a dict, got {self.settings!r}")


def steps_saved(checkpoint: Checkpoint | None) -> int | None:
    """The `n_steps` of the walk in this file. `Keeper` explains a file that is no checkpoint."""
    if checkpoint is not None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return read_archive(checkpoint.path, "checkpoint", VERSION, arrays=False)[0]["walk"][
                "steps"
            ]
    return None


class Keeper:
    """The checkpoint of one job. `tally` is the progress that it held, if any."""

    def __init__(self, checkpoint: Checkpoint, walk: Subject) -> None:
        self._path, self._seconds = Path(checkpoint.path), checkpoint.seconds
        self._facts = {
            "settings": json.loads(json.dumps(as_json(checkpoint.settings))),
            "walk": walk.settings,
        }
        self._n_walkers = walk.settings["walkers"]
        self._identity: dict[str, Any] | None = None
        self.tally = self._load(walk) if self._path.exists() else Tally()
        if self._identity is None:
            self._identity = identity.describe(walk, identity.probe_points(walk))
        if self.tally.walkers_done < self._n_walkers and jax.process_index() == 0:
            self._check_writable()
        self._due = time.monotonic() + (self._seconds or 0)

    def offer(self, tally: Tally, urgent: bool = False) -> None:
        """Save, if it is time to."""
        begun, finished = time.monotonic(), tally.walkers_done == self._n_walkers
        if (urgent or finished or begun >= self._due) and jax.process_index() == 0:
            try:
                self.save(tally)
            except OSError as error:  # a full disk must not end a walk that can still finish
                warnings.warn(f"the checkpoint was not saved: {error}", stacklevel=7)
            pause = _WALKING_PER_SAVING * (time.monotonic() - begun)
            self._due = time.monotonic() + (pause if self._seconds is None else self._seconds)

    def save(self, tally: Tally) -> None:
        arrays: dict[str, Any] = {}
        trees = {"progress": vars(tally), "identity": self._identity}
        facts = self._facts | {name: _encode(tree, arrays) for name, tree in trees.items()}
        write_archive(self._path, "checkpoint", VERSION, facts, arrays)

    def _load(self, walk: Subject) -> Tally:
        try:
            facts, arrays = read_archive(self._path, "checkpoint", VERSION)
        except ValueError as error:
            raise self._refusal(str(error)) from error
        try:
            progress = _decode(facts["progress"], arrays)
            progress.pop("strain", None)  # of version 1
            tally = Tally(**progress)
            saved = {name: dict(facts[name]) for name in self._facts if name in facts}
            described = _decode(facts["identity"], arrays) if facts["version"] > 1 else None
        except (KeyError, TypeError, ValueError) as error:
            raise self._refusal("is damaged") from error
        if (loop := saved.get("walk", {}).get("loop")) != walk.settings.get("loop"):
            raise self._refusal(f"is from {loop or 'simulate'}")
        for group, was in saved.items():
            for name in (now := self._facts[group]) | was:
                if not identity.same_setting(name, was.get(name), now.get(name)):
                    change = f"{name} was {was.get(name)}, and is {now.get(name)}"
                    raise self._refusal(f"is from other settings: {change}")
        if described is None:  # the command wrote it, and its flags settle the walk
            return _from_version_1(tally, walk.dynamics)
        self._identity = identity.describe(walk, described["points"])
        if name := identity.first_difference(described, self._identity):
            raise self._refusal(f"is from other settings: {name} has changed")
        return tally

    def _check_writable(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} {reason}. To start afresh, move it or choose another path"
        )


@contextmanager
def watching(
    keeper: Keeper | None, progress: Callable[[float], None] | None, checkpoint: Any, traced: bool
) -> Iterator[Callable[[Tally, float], None] | None]:
    """What to call after each piece, if anything."""
    if traced and not (progress is None and checkpoint is None):
        name = "progress" if checkpoint is None else "checkpoint"
        raise TypeError(f"{name} works on the host, so it cannot be used under jit, vmap or grad")
    if keeper is None:
        yield progress and (lambda _, done: progress(done))  # type: ignore[misc]
        return

    def after_piece(tally: Tally, done: float) -> None:
        keeper.offer(tally)
        if progress is not None:
            progress(done)
        stop_if_asked(lambda: keeper.offer(tally, urgent=True))

    with stopping_on_request() as stop_if_asked:
        yield after_piece


def _from_version_1(tally: Tally, dynamics: Dynamics) -> Tally:
    """It kept the observables in their dict, and did not note which region took a walker."""
    trap, mover = dynamics.absorb, dynamics.mover
    for results in filter(None, tally.results):
        taker = -1 if trap is None else nearest(trap, mover, mover.place(results["positions"].T))
        absorbed = np.isfinite(results["hit_times"])
        results["hit_region"] = np.where(absorbed, taker, -1).astype(np.int32)
    if tally.state is not None and dynamics.diffusion.space._isotropic is None:
        tally.state = tally.state._replace(
            place=_in_parts(tally.state.place), previous=_in_parts(tally.state.previous)
        )
    if tally.moments is not None:
        tally.moments = leaves_of_moments(tally.moments)
    if tally.records is not None:
        tally.records = leaves_of_moments(tally.records[0]), tally.records[1]
    return tally


def _in_parts(place: Any) -> Any:
    """Version 1 held the points of an implicit surface as one array."""
    return place if isinstance(place, OnMesh) else tuple(place[0].T)


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    """A tree as JSON, each branch a pair of its kind and its content."""
    if node is None or type(node) in (int, float, str):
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
    fields = {name: _decode(value, arrays) for name, value in content.items()}
    if kind == "moments":  # version 1 had no unit
        fields.setdefault("unit", np.ones_like(fields["mean"]))
    return _RECORDS.get(kind, dict)(**fields)
