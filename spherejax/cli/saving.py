"""Saving a long run so that neither it nor an earlier result is lost."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

CHECKPOINT = "checkpoint.npz"


def stored_header(path: Path) -> dict[str, Any]:
    """The header of a stored result or checkpoint, or an empty dict if it cannot be read."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return dict(json.loads(str(archive["header"])))
    except Exception:  # a file that cannot be read is treated as not belonging to this walk
        return {}


@contextmanager
def replacing(out: Path, names: Sequence[str], settings: dict[str, Any]) -> Iterator[None]:
    """A context in which to write the files `names` without losing an earlier result.

    If the first file exists and has other settings, all of them are first moved to `earlier-N`. If
    a write fails, the error says that the checkpoint still holds the walk.
    """
    try:
        if (out / names[0]).exists() and stored_header(out / names[0]).get("settings") != settings:
            aside = next(path for n in count(1) if not (path := out / f"earlier-{n}").exists())
            aside.mkdir()
            for name in (name for name in names if (out / name).exists()):
                (out / name).rename(aside / name)
            print(
                f"Moved the result of other settings that was in {out} to {aside}", file=sys.stderr
            )
        yield
    except OSError as error:
        kept = f". The walk is kept in {out / CHECKPOINT}: the same command will save it"
        reason = f"{error.strerror}{kept * (out / CHECKPOINT).exists()}"
        raise OSError(error.errno, reason, error.filename) from error
