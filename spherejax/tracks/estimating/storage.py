"""Writes an estimate as JSON, or as a table of its tracks. docs/tracks.md describes both."""

import csv
import io
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spherejax.io.files import atomic_write, header, refuse_to_replace, write_json
from spherejax.io.tables.delimited import escape_formula
from spherejax.tracks.data import Tracks

if TYPE_CHECKING:
    from spherejax.tracks.estimating.estimate import Estimate


def save(path: str | os.PathLike[str], fit: "Estimate") -> None:
    suffix = Path(path).suffix.lower()
    refuse_to_replace(fit.tracks.source if fit.tracks else None, path)
    if suffix == ".json":
        write_json(path, _document(fit.tracks, fit))
    elif suffix == ".csv":
        with atomic_write(path) as file:
            file.write(_spreadsheet(fit).encode("utf-8-sig"))
    else:
        raise ValueError(f"path must end in .json or .csv, got {path}")


def _document(data: Tracks | None, fit: "Estimate") -> dict[str, Any]:
    pooled = "diffusivity interval unit position_error position_error_interval n_tracks n_points"
    read = "length_unit time_unit radius center columns dropped"
    return {
        **header("tracks", 1),
        **{name: getattr(fit, name) for name in pooled.split()},
        **{name: getattr(data, name, None) for name in read.split()},
        "n_dropped": sum(data.dropped.values()) if data else None,
        "lags": fit.lags,
        "misfit": fit.misfit,
        "notes": fit.notes,
        "by_lag": fit.by_lag._asdict(),
        "by_track": fit.by_track._asdict(),
        **({"errors": fit.errors._asdict()} if fit.errors else {}),
    }


def _spreadsheet(fit: "Estimate") -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    limits = [
        f"{q}{end}" for q in ("diffusivity", "position_error") for end in ("", "_low", "_high")
    ]
    writer.writerow(["track", "n_points", *limits, "unit"])
    names, counts, *numbers = fit.by_track
    unit = escape_formula(fit.unit)
    for name, count, row in zip(names, counts, np.column_stack(numbers).tolist(), strict=True):
        writer.writerow(
            [escape_formula(name), count, *("" if math.isnan(v) else v for v in row), unit]
        )
    return text.getvalue()
