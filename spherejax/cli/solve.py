"""`spherejax solve`: mean times, shares, rates and the density, from the diffusion equation."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from typer import Option

import spherejax as sj
from spherejax.cli import scene, search
from spherejax.cli.flags import JsonOption, OutOption, SheetOption
from spherejax.cli.output import Folder, report, table
from spherejax.cli.saving import replacing, stored_header
from spherejax.cli.walk_messages import messages_with_flags

_RESULTS = "solution.npz", "solution.png"
_RECORDS = 60
_LIFETIMES = 3  # the default length of the curve, in the time of the slowest decay


def solve(
    absorb: scene.Absorb = None,
    targets: search.Targets = None,
    sheet: SheetOption = None,
    diffusivity: search.Diffusivity = None,
    radius: scene.Radius = None,
    reactivity: search.Reactivity = None,
    rate: search.Rate = None,
    duration: Annotated[
        float | None, Option("--time", help="Follow the density this long, in the units of D.")
    ] = None,
    tau: Annotated[
        float | None, Option(help="Instead of --time. [default: 3 over the slowest rate]")
    ] = None,
    rates: Annotated[int, Option(min=1, max=100, help="How many of the slowest rates.")] = 3,
    tolerance: Annotated[float, Option(help="The relative error that is aimed at.")] = 0.001,
    space: Annotated[
        str, Option(help="sphere, torus, ellipsoid, red-blood-cell or a mesh file, as in simulate.")
    ] = "sphere",
    dim: Annotated[int | None, Option(help="1 for a circle. [default: 2]")] = None,
    start: scene.Start = None,
    field: scene.Field = None,
    reflect: scene.Reflect = None,
    decay: scene.Decay = None,
    out: OutOption = Path("results/solve"),
    as_json: JsonOption = False,
) -> None:
    """Solve the diffusion equation: the mean time, shares and slowest rates, without noise."""
    flags = dict(
        absorb=absorb or [], diffusivity=diffusivity, radius=radius, reactivity=reactivity,
        rate=rate, time=duration, tau=tau, rates=rates, tolerance=tolerance, space=space, dim=dim,
        start=start, field=field, reflect=reflect or [], decay=decay,
    )  # fmt: skip
    folder = Folder(out, _RESULTS, inputs=[Path(space), *filter(None, [targets])])
    with jax.enable_x64(True), messages_with_flags():
        place = scene.space_named(space, dim)
        record = scene.recorded_problem(flags, place)
        time_unit = search.add_units(record, place)
        regions, names, columns = search.regions_and_names(record, targets, sheet, place)
        if record["rate"] is not None and not regions:
            raise ValueError("--rate and --reactivity need targets: give --absorb or --targets")
        traps = regions if record["rate"] is None else sj.Reactive(regions, record["rate"])
        problem = scene.problem(record, place)
        problem.update(absorb=traps or None, tolerance=tolerance)
        x0 = _uniform if start == "uniform" else scene.point("--start", record["start"], place)
        print("Compiling and solving, which takes some seconds", file=sys.stderr)
        found = _steady_answers(x0, rates, problem) | {"names": np.array(names, str)}
        end = _LIFETIMES / found["rates"][0] if record["tau"] is None else record["tau"]
        times = np.linspace(0, end, _RECORDS + 1)[1:] if end else 0.0
        evolution = sj.solve.evolve(x0, times, **problem)
        if time_unit is not None:
            found["physical_times"] = time_unit * np.asarray(evolution.times)
            found["physical_rates"] = found["rates"] / time_unit
            found |= {"physical_mean_time": time_unit * found["mean_time"]} if regions else {}
        evolution = replace(evolution, settings=record, extras=found)
        with replacing(out, _RESULTS, record):
            evolution.save(folder.file("solution.npz"))
            sj.plot.solution(evolution, path=folder.file("solution.png"))
        _report(evolution, scene.mesh_notes(place, record), columns, folder, as_json)


def _uniform(x: Any) -> float:
    return 1.0


def _steady_answers(start: Any, count: int, problem: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if problem["absorb"] is not None:
        passage = sj.solve.passage(start, **problem)
        if passage.mean == 0:
            warnings.warn("the walkers start inside a target: give another --start", stacklevel=1)
        found = {"mean_time": passage.mean, "final_shares": passage.shares}
        found |= {"arrived": passage.arrived, "passage_error": passage.error}
    slowest = sj.solve.rates(count, **problem)
    return jax.device_get(found | {"rates": slowest.rates, "rates_error": slowest.error})


def _report(
    evolution: Any, mesh_notes: list[str], columns: search.Columns, folder: Folder, as_json: bool
) -> None:
    record, extras = evolution.settings, evolution.extras
    document = stored_header(folder.path / _RESULTS[0])
    del document["trees"]
    document["target_columns"] = columns
    unit = "τ" if record["diffusivity"] is None else "t"
    lines = [f"The diffusion equation on {scene.described(record)}", scene.started(record)]
    lines += [f"Mesh: {note}" for note in mesh_notes]
    lines += search.column_lines(record, columns)
    document |= {"unit": unit, "mesh_notes": mesh_notes}
    if "mean_time" in extras:
        mean, arrived = extras.get("physical_mean_time", extras["mean_time"]), extras["arrived"]
        error = extras["passage_error"]
        shares = [
            {"name": str(name), "share": share, "error": share * error}
            for name, share in zip(extras["names"], extras["final_shares"], strict=True)
        ]
        whose = "" if arrived > 1 - 1e-5 else f" of the share {arrived:.4g} that arrives"
        if math.isfinite(mean):
            lines.append(f"Mean time{whose}: {unit} = {_with_error(mean, error)}")
            lines += search.share_lines(shares, lambda row: _with_error(row["share"], error))
        else:
            lines.append("No walker can reach a target")
        document |= {"mean": mean, "error": mean * error, "arrived": arrived, "targets": shares}
    rates = [
        {"rate": rate, "error": rate * extras["rates_error"]}
        for rate in extras.get("physical_rates", extras["rates"])
    ]
    rows = [[_with_error(row["rate"], extras["rates_error"])] for row in rates]
    lines.append(table([f"slowest rates, per unit {unit}"], rows))
    end, survival = extras.get("physical_times", evolution.times)[-1], evolution.survival[-1]
    lines.append(f"Survival at {unit} = {end:.6g}: {_with_error(survival, evolution.error)}")
    final = {"time": end, "survival": survival, "error": survival * evolution.error}
    report(document | {"rates": rates, "final": final}, "\n".join(lines), folder, as_json)


def _with_error(value: float, relative: float) -> str:
    """The value, to the digits that its error leaves."""
    digits = int(np.clip(np.nan_to_num(1.7 - np.log10(relative)), 2, 9))
    return f"{value:.{digits}g} ± {value * relative:.1g}"
