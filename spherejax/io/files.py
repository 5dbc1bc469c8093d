"""Atomic writes, and the header and JSON encoding that all stored files share."""

import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from spherejax._core.version import __version__


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is complete and on disk."""
    target = Path(path)
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:  # its message would name the temporary file, or none
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def header(kind: str, version: int) -> dict[str, Any]:
    """The fields that open every stored document."""
    return {
        "format": f"spherejax.{kind}",
        "version": version,
        "spherejax": __version__,
        "jax": jax.__version__,
    }


def as_json(value: Any) -> Any:
    """Strict JSON: arrays become lists, and numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        kind = value.dtype.kind
        regular = kind in "biuU" or (kind == "f" and np.isfinite(np.asarray(value)).all())
        return value.tolist() if regular else as_json(value.tolist())
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    text = json.dumps(as_json(document), indent=2, allow_nan=False)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def refuse_to_replace(source: Path | None, path: str | os.PathLike[str]) -> None:
    if source and source.exists() and Path(path).exists() and source.samefile(path):
        raise ValueError(f"{path} is the input and would be replaced: choose another path")
