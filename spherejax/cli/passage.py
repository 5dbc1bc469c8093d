"""`spherejax passage`: how long walkers take to find their targets, and which they find."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from typer import Option

import spherejax as sj
from spherejax.cli import cluster, scene, search
from spherejax.cli.flags import JsonOption, OutOption, SeedOption, SheetOption
from spherejax.cli.output import Folder, progress_bar, report
from spherejax.cli.saving import CHECKPOINT, replacing, stored_header
from spherejax.cli.walk_messages import messages_with_flags

_RESULTS = "passage.npz", "passage.png"


def passage(
    absorb: scene.Absorb = None,
    targets: search.Targets = None,
    sheet: SheetOption = None,
    diffusivity: search.Diffusivity = None,
    radius: scene.Radius = None,
    reactivity: search.Reactivity = None,
    rate: search.Rate = None,
    duration: Annotated[
        float | None, Option("--time", help="Give up after this time, in the units of D.")
    ] = None,
    tau: Annotated[float | None, Option(help="Give up after this τ, instead of --time.")] = None,
    tolerance: Annotated[float, Option(help="The relative error that is aimed at.")] = 0.001,
    walkers: scene.Walkers = 100_000,
    space: scene.Space = "sphere",
    dim: scene.Dim = None,
    propagator: scene.Propagator = None,
    start: scene.Start = None,
    field: scene.Field = None,
    reflect: scene.Reflect = None,
    decay: scene.Decay = None,
    keep: Annotated[
        Literal["final", "none"], Option(help="Whether to save each walker's time and place.")
    ] = "final",
    float64: scene.Float64 = False,
    seed: SeedOption = 0,
    checkpoint_seconds: scene.CheckpointSeconds = 30,
    distributed: scene.Distributed = False,
    out: OutOption = Path("results/passage"),
    as_json: JsonOption = False,
) -> None:
    """Follow walkers until they reach a target: the mean time, and each target's share."""
    cluster.start(distributed)
    flags = dict(
        absorb=absorb or [], diffusivity=diffusivity, radius=radius, reactivity=reactivity,
        rate=rate, time=duration, tau=tau, tolerance=tolerance, walkers=walkers, space=space,
        dim=dim, propagator=propagator, start=start, field=field, reflect=reflect or [], keep=keep,
        float64=float64, seed=seed, decay=decay,
    )  # fmt: skip
    folder = Folder(out, [*_RESULTS, CHECKPOINT], inputs=[Path(space), *filter(None, [targets])])
    with jax.enable_x64(float64):
        place = scene.space_named(space, dim)
        record = scene.recorded(flags, place)
        time_unit = search.add_units(record, place)
        regions, names, columns = search.regions_and_names(record, targets, sheet, place)
        if not regions:
            raise ValueError("give the targets, with --absorb X,Y,Z:ANGLE or --targets FILE")
        # A mesh's boundary has no inside for uniform starts to keep out of.
        caps = [
            r
            for r, text in zip(regions, [*record["absorb"], ""], strict=False)
            if text != "boundary"
        ]
        if isinstance(place, sj.ImplicitSurface):
            print("Compiling and choosing steps, which can take a minute", file=sys.stderr)
        checkpoint = sj.Checkpoint(out / CHECKPOINT, checkpoint_seconds, record)
        action = "Resuming the search" if (out / CHECKPOINT).exists() else "Searching"
        with messages_with_flags(), progress_bar(action) as show:
            hits = sj.first_passage(
                scene.keys(record)[0],
                absorb=regions if record["rate"] is None else sj.Reactive(regions, record["rate"]),
                **scene.physics(record, place, tuple(caps)),
                n_walkers=record["walkers"],
                tau=math.inf if record["tau"] is None else record["tau"],
                tolerance=tolerance,
                keep=keep,
                progress=show,
                checkpoint=checkpoint,
            )
        if jax.process_index() > 0:
            return
        if hits.mean == 0:
            warnings.warn("the walkers start inside a target: give another --start", stacklevel=1)
        extras: dict[str, Any] = {"names": np.array(names)}
        if time_unit is not None:
            extras["physical_mean"] = time_unit * hits.mean
            extras["physical_stderr"] = time_unit * hits.stderr
            extras |= {} if hits.times is None else {"physical_times": time_unit * hits.times}
        hits = replace(hits, settings=record, extras=extras)
        with replacing(out, _RESULTS, record):
            hits.save(folder.file("passage.npz"))
            sj.plot.passage(hits, path=folder.file("passage.png"))
        _report(hits, scene.mesh_notes(place, record), columns, folder, as_json)
        (out / CHECKPOINT).unlink(missing_ok=True)


def _report(
    hits: sj.Hits, mesh_notes: list[str], columns: search.Columns, folder: Folder, as_json: bool
) -> None:
    record, extras, document = hits.settings, hits.extras, stored_header(folder.path / _RESULTS[0])
    del document["trees"]
    document["target_columns"] = columns
    arrived = record["walkers"] - sum(hits.missing.values())
    mean, stderr = (
        extras.get("physical_mean", hits.mean),
        extras.get("physical_stderr", hits.stderr),
    )
    errors = np.sqrt(hits.shares * (1 - hits.shares) / max(arrived, 1))
    shares = [
        {"name": str(name), "share": share, "stderr": error}
        for name, share, error in zip(extras["names"], hits.shares, errors, strict=True)
    ]
    unit = "τ" if record["diffusivity"] is None else "t"
    lines = [f"{arrived:,} of {record['walkers']:,} walkers arrived, on {scene.described(record)}"]
    lines += [scene.started(record)]
    lines += [f"Mesh: {note}" for note in mesh_notes]
    lines += search.column_lines(record, columns)
    lines += [f"{n:,} did not: {why.replace('_', ' ')}" for why, n in hits.missing.items() if n]
    if arrived:
        whose = "" if arrived == record["walkers"] else " of those that arrived"
        lines.append(f"Mean time{whose}: {unit} = {mean:.6g} ± {stderr:.2g}")
        lines += search.share_lines(shares, "{share:.4f} ± {stderr:.4f}".format_map)
    results = {"mean": mean, "stderr": stderr, "unit": unit, "arrived": arrived}
    results |= {"missing": hits.missing, "targets": shares, "mesh_notes": mesh_notes}
    report(document | results, "\n".join(lines), folder, as_json)
