"""`spherejax simulate`: a walk from flags, saved with the settings that made it."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer

import spherejax as sj
from spherejax.cli import cluster, scene
from spherejax.cli.flags import JsonOption, OutOption, SeedOption
from spherejax.cli.output import Folder, progress_bar, report, table
from spherejax.cli.saving import CHECKPOINT, replacing, stored_header
from spherejax.cli.walk_messages import messages_with_flags
from spherejax.cli.walk_settings import Flags, Setting

Option = typer.Option
_FEWEST_STEPS = 16
_RESULTS = "walk.npz", "walk.png", "density.ply", "density.vtk"
_LABELS = {
    "cos_theta": "cos θ",
    "cosh_theta": "cosh θ",
    "squared_displacement": "|x − x₀|²",
    "alive": "fraction not absorbed",
}


def simulate(
    tau: Annotated[float | None, Option(help="Total time τ = 2·D·t/R². [default: 1]")] = None,
    diffusivity: Annotated[float | None, Option(help="D; with --time, instead of --tau.")] = None,
    duration: Annotated[float | None, Option("--time", help="t, in the units of D.")] = None,
    radius: scene.Radius = None,
    steps: Annotated[
        float | None,
        Option(metavar="N", help="Number of steps. [default: 16, or more if they are needed]"),
    ] = None,
    tolerance: Annotated[
        float, Option(help="The relative time-step error that is aimed at, and warned beyond.")
    ] = 0.01,
    walkers: scene.Walkers = 100_000,
    space: scene.Space = "sphere",
    dim: scene.Dim = None,
    propagator: scene.Propagator = None,
    start: scene.Start = None,
    field: scene.Field = None,
    absorb: scene.Absorb = None,
    reflect: scene.Reflect = None,
    decay: scene.Decay = None,
    keep: Annotated[
        Literal["final", "paths", "none"], Option(help="Which positions to save.")
    ] = "final",
    every: Annotated[
        int | None, Option(help="Steps between records. [default: for about 100 records]")
    ] = None,
    float64: scene.Float64 = False,
    seed: SeedOption = 0,
    checkpoint_seconds: scene.CheckpointSeconds = 30,
    distributed: scene.Distributed = False,
    out: OutOption = Path("results/simulate"),
    as_json: JsonOption = False,
) -> None:
    """Run a walk, save it to walk.npz, and plot it against the exact law where there is one."""
    cluster.start(distributed)
    flags = Flags(
        tau, diffusivity, duration, radius, steps, walkers, space, dim, propagator, start, field,
        absorb or [], reflect or [], keep, every, float64, seed, decay,
    )  # fmt: skip
    folder = Folder(out, [*_RESULTS, CHECKPOINT], inputs=[Path(space)])
    with jax.enable_x64(float64):
        setting = flags.resolve()
        checkpoint_path = out / CHECKPOINT
        if start is None:
            setting = _with_legacy_start(setting, stored_header(checkpoint_path))
        with messages_with_flags():
            physics = setting.physics() | {"tolerance": tolerance}
            setting = _with_steps(setting, physics, stored_header(checkpoint_path))
            checkpoint = sj.Checkpoint(checkpoint_path, checkpoint_seconds, setting.record)
            with progress_bar(
                "Resuming the walk" if checkpoint_path.exists() else "Walking"
            ) as show:
                run = setting.run(**physics, progress=show, checkpoint=checkpoint)
        if jax.process_index() > 0:
            return
        with replacing(out, _RESULTS, setting.record):
            _save(setting, run, folder)
        _report(setting, run, folder, as_json)
        checkpoint_path.unlink(missing_ok=True)


def _with_legacy_start(setting: Setting, checkpoint: dict[str, Any]) -> Setting:
    """Restore the default start of release 0.1, to resume one of its checkpoints on a mesh.

    That release started on the highest face of the whole mesh, not of its largest component.
    """
    if checkpoint.get("version") != 1 or not isinstance(setting.space, sj.Mesh):
        return setting
    centres = setting.space.vertices[setting.space.faces].mean(1)
    highest = centres[centres[:, 2].argmax()].tolist()
    return replace(setting, record=setting.record | {"start": highest})


def _with_steps(setting: Setting, physics: dict[str, Any], checkpoint: dict[str, Any]) -> Setting:
    """Set the number of steps: from --steps, else from the checkpoint, else by `choose_steps`."""
    setting = replace(setting, counts_survivors=checkpoint.get("version") != 1)
    steps = setting.record["steps"] or checkpoint.get("settings", {}).get("steps")
    if steps is None:
        every = setting.record["every"] or 1
        steps = -(-max(sj.choose_steps(**physics), _FEWEST_STEPS) // every) * every
        print(f"Chose {steps:,} steps, for --tolerance {physics['tolerance']:g}", file=sys.stderr)
    return setting.with_steps(steps)


def _save(setting: Setting, run: sj.Run, folder: Folder) -> None:
    """Write the run, its figure and, on a surface, the density of the survivors."""
    run.save(folder.file("walk.npz"))
    alive = slice(None) if run.hit_times is None else np.isinf(run.hit_times)
    density = None
    if setting.on_surface and run.positions is not None and len(run.positions[alive]):
        located = (
            {}
            if run.faces is None
            else {"faces": run.faces[alive], "barycentric": run.barycentric[alive]}
        )
        density = sj.fields.SurfaceDensity.of(
            run.positions[alive],
            setting.space,
            n_walkers=len(run.positions),
            rim_absorbs="boundary" in setting.record["absorb"],
            **located,
        )
        for name in "density.ply", "density.vtk":
            density.save(folder.file(name))
    panels = ["end"] * (density is not None or not setting.on_surface)
    panels += [name for name in _LABELS if name in run.mean]
    sj.plot.walk(run, density=density, panels=panels, path=folder.file("walk.png"))


def _report(setting: Setting, run: sj.Run, folder: Folder, as_json: bool) -> None:
    document = stored_header(folder.path / "walk.npz")
    del document["trees"]
    exact = setting.exact_means(float(run.times[-1]))
    final = {
        name: {"mean": run.mean[name][-1], "stderr": run.stderr[name][-1], "exact": exact.get(name)}
        for name in run.mean
        if name in _LABELS
    }
    labels = _LABELS | ({"alive": "fraction left"} if "decay" in setting.record else {})
    rows = [
        (
            labels[name],
            f"{row['mean']:.6g} ± {row['stderr']:.2g}",
            "" if row["exact"] is None else f"{row['exact']:.6g}",
        )
        for name, row in final.items()
    ]
    record = setting.record
    end = f"τ = {record['tau']:.6g}"
    if record["time"] is not None:
        end = f"t = {record['time']:.6g} ({end})"
    # With a force or a region, only the random part of a step is exact.
    kind = (
        ""
        if record["propagator"] == "exact" and not setting.is_free
        else f"{record['propagator']} "
    )
    lines = [
        f"{record['walkers']:,} walkers, {record['steps']:,} {kind}steps to "
        f"{end}, on {scene.described(record)}",
        *(f"Mesh: {note}" for note in setting.mesh_notes),
        table(["at the end", "mean", "exact" if exact else ""], rows),
    ]
    report(
        document | {"final": final, "mesh_notes": setting.mesh_notes},
        "\n".join(lines),
        folder,
        as_json,
    )
