"""Saving a walk's progress, and picking it up again. docs/formats.md describes the file."""

import json
import os
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from spherejax._core.checks import require, require_scalar
from spherejax._core.user_warnings import warn
from spherejax.io.archives import read_archive, write_archive
from spherejax.io.files import as_json
from spherejax.walk.execution import schema
from spherejax.walk.execution.fingerprint import Fingerprint, first_difference, same_setting
from spherejax.walk.execution.progress import Progress
from spherejax.walk.execution.schema import VERSION
from spherejax.walk.steppers.schedule import Schedule

_WALKING_PER_SAVING = 20


@dataclass(frozen=True)
class Checkpoint:
    """For `checkpoint=` of `simulate` or `first_passage`, when a path alone is not enough.

    Args:
        path: the file that the walk is saved to as it goes, and resumed from.
        seconds: the time between saves. By default it is saved after each chunk of about a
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


def steps_saved(checkpoint: Checkpoint | None) -> Schedule | None:
    """The steps of the walk in this file. A bad file is left to `Checkpointer` to explain."""
    if checkpoint is not None:
        with suppress(OSError, ValueError, AttributeError, KeyError, TypeError):
            facts, _ = read_archive(checkpoint.path, "checkpoint", VERSION, arrays=False)
            return Schedule.from_settings(facts["walk"])
    return None


class Checkpointer:
    """It holds the `progress` of one job: it loads that from the file, and saves it there."""

    def __init__(self, checkpoint: Checkpoint, fingerprint: Fingerprint) -> None:
        self._path, self._seconds = Path(checkpoint.path), checkpoint.seconds
        self._facts = {
            "settings": json.loads(json.dumps(as_json(checkpoint.settings))),
            "walk": fingerprint.settings,
        }
        self._n_walkers = fingerprint.settings["walkers"]
        self.progress: Progress = Progress()
        self._identity: dict[str, Any] | None = None
        if self._path.exists():
            self._load(fingerprint)
        if self._identity is None:
            self._identity = fingerprint.describe(fingerprint.probe_points())
        if self.progress.walkers_done < self._n_walkers and jax.process_index() == 0:
            self._check_writable()
        self._due = time.monotonic() + (self._seconds or 0)

    def offer(self, urgent: bool = False) -> None:
        """Save, if it is time to."""
        begun, finished = time.monotonic(), self.progress.walkers_done == self._n_walkers
        if (urgent or finished or begun >= self._due) and jax.process_index() == 0:
            try:
                self.save()
            except OSError as error:  # a full disk must not end a walk that can still finish
                warn(f"the checkpoint was not saved: {error}")
            pause = _WALKING_PER_SAVING * (time.monotonic() - begun)
            self._due = time.monotonic() + (pause if self._seconds is None else self._seconds)

    def save(self) -> None:
        arrays: schema.Arrays = {}
        trees = {
            "progress": schema.encode_progress(self.progress, arrays),
            "identity": schema.encode(self._identity, arrays),
        }
        write_archive(self._path, "checkpoint", VERSION, self._facts | trees, arrays)

    def _load(self, fingerprint: Fingerprint) -> None:
        try:
            facts, arrays = read_archive(self._path, "checkpoint", VERSION)
        except ValueError as error:
            raise self._refusal(str(error)) from error
        try:
            self.progress = schema.decode_progress(facts["progress"], arrays)
            saved = {name: dict(facts[name]) for name in self._facts if name in facts}
            identity = schema.decode(facts["identity"], arrays) if facts["version"] > 1 else None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is damaged") from error
        if (loop := saved.get("walk", {}).get("loop")) != fingerprint.settings.get("loop"):
            raise self._refusal(f"is from {loop or 'simulate'}")
        for group, was in saved.items():
            for name in (now := self._facts[group]) | was:
                if not same_setting(name, was.get(name), now.get(name)):
                    change = f"{name} was {was.get(name)}, and is {now.get(name)}"
                    raise self._refusal(f"is from other settings: {change}")
        if identity is None:  # only the command wrote version 1, and its flags settle the walk
            walk = fingerprint.walk
            schema.upgrade_from_version_1(self.progress, walk.problem, walk.dtype)
            return
        self._identity = fingerprint.describe(identity["points"])
        if name := first_difference(identity, self._identity):
            raise self._refusal(f"is from other settings: {name} has changed")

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
