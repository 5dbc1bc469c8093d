"""What `passage` and `solve` share: targets, their reactivity, and physical units."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import spherejax as sj
from spherejax.cli import scene
from spherejax.cli.flags import in_range
from spherejax.cli.output import printable, table

_MOST_LISTED = 20

Columns = dict[str, Any] | None  # as `read_targets` returns them, if there is a table

Targets = Annotated[
    Path | None,
    Option(help="A table of caps: x, y, z or lon, lat; angle or radius; name; reactivity."),
]
Diffusivity = Annotated[
    float | None, Option(help="D. Times are then in its units, and otherwise τ = 2·D·t/R².")
]
Reactivity = Annotated[
    float | None, Option(help="κ of every target, a speed in the units of D. [default: inf]")
]
Rate = Annotated[float | None, Option(help="κ·R/D, instead of --reactivity.")]


def add_units(record: dict[str, Any], space: scene.AnySpace) -> float | None:
    """Convert --time and --reactivity to τ and a rate in the record.

    Returns the physical time that τ = 1 stands for, or None without --diffusivity.
    """
    diffusivity = record["diffusivity"]
    for physical, dimensionless in ("time", "tau"), ("reactivity", "rate"):
        if record[physical] is not None and record[dimensionless] is not None:
            raise ValueError(f"give either --{physical} or --{dimensionless}")
        for name in (name for name in (physical, dimensionless) if record[name] is not None):
            record[name] = None if record[name] == math.inf else in_range(f"--{name}", record[name])
    if diffusivity is None:
        if unscaled := [name for name in ("time", "reactivity") if record[name] is not None]:
            raise ValueError(f"--{unscaled[0]} is in the units of D, so it needs --diffusivity")
        scene.tau_of(1, 1, record["radius"], space)  # called only to check the radius
        return None
    tau_per_time = scene.tau_of(
        in_range("--diffusivity", diffusivity, zero=False), 1, record["radius"], space
    )
    if record["time"] is not None:
        record["tau"] = tau_per_time * record["time"]
    if record["reactivity"] is not None:
        record["rate"] = record["reactivity"] * (record["radius"] or 1) / diffusivity
    return 1 / tau_per_time


def regions_and_names(
    record: dict[str, Any], path: Path | None, sheet: str | None, space: scene.AnySpace
) -> tuple[list[Any], list[str], Columns]:
    """The targets and their names, from --absorb and then from --targets, and the table's columns.

    The hash of the table and of the sheet's name is added to the record.
    """
    names, columns = list(record["absorb"]), None
    regions = [scene.region("--absorb", text, space) for text in names]
    if path is not None:
        units = {"radius": record["radius"], "diffusivity": record["diffusivity"]}
        caps, more, columns = sj.applications.read_targets(
            path, space=space, sheet=sheet, return_columns=True, **units
        )
        if isinstance(caps, sj.Reactive) and record["rate"] is not None:
            raise ValueError(f"{path} gives each target's rate: leave out --rate and --reactivity")
        regions, names = [*regions, caps], names + more
    elif sheet is not None:
        raise ValueError("--sheet is for the workbook of --targets")
    suffix = (sheet or "").encode(errors="replace")
    record["targets"] = path and hashlib.sha256(path.read_bytes() + suffix).hexdigest()
    return regions, names, columns


def column_lines(record: dict[str, Any], columns: Columns) -> list[str]:
    """Which columns of the table of targets were used, and the units that they give the flags."""
    if columns is None:
        return []
    used = ", ".join(printable(heading) for heading in columns["used"].values())
    ignored = [printable(heading) for heading in columns["ignored"][:_MOST_LISTED]]
    ignored += ["…"] * (len(columns["ignored"]) > _MOST_LISTED)
    lines = [f"Columns of targets used: {used}. Ignored: {', '.join(ignored) or 'none'}."]
    if length := columns["length_unit"]:
        units = {"radius": length, "diffusivity": f"{length}²/{columns['time_unit'] or 'time'}"}
        taken = [f"--{flag} in {printable(u)}" for flag, u in units.items() if record[flag]]
        lines += [f"The table's units put {' and '.join(taken)}."] if taken else []
    return lines


def share_lines(shares: list[dict[str, Any]], form: Callable[[dict[str, Any]], str]) -> list[str]:
    """A table of the targets' shares, each written in this form."""
    lines, listed = [], shares
    if len(shares) > _MOST_LISTED:
        listed = sorted(shares, key=lambda row: -row["share"])[:_MOST_LISTED]
        lines.append(f"The {_MOST_LISTED} largest of {len(shares):,} shares; --json has all:")
    rows = [(printable(row["name"]), form(row)) for row in listed]
    return [*lines, table(["target", "share"], rows)]
