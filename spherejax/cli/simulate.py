"""`spherejax simulate`: a walk from flags, saved with the settings that made it."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer

from spherejax.cli import walk_figures
from spherejax.cli.output import (
    Folder,
    JsonOption,
    OutOption,
    SeedOption,
    header,
    progress_bar,
    report,
    table,
    to_json,
)
from spherejax.cli.surface_density import surface_density, write_ply
from spherejax.cli.walk_settings import SPACES, Flags, Setting
from spherejax.walk.checkpoint import Checkpoint
from spherejax.walk.job import Job
from spherejax.walk.pieces import Tally, run_in_pieces
from spherejax.walk.simulate import Run, finish

Option = typer.Option
_CAP = "X,Y,Z:ANGLE"


def simulate(
    tau: Annotated[float | None, Option(help="Total time τ = 2·D·t/R². [default: 1]")] = None,
    diffusivity: Annotated[float | None, Option(help="D; with --time, instead of --tau.")] = None,
    duration: Annotated[float | None, Option("--time", help="t, in the units of D.")] = None,
    radius: Annotated[float | None, Option(help="R, in the units of D. [default: 1]")] = None,
    steps: Annotated[float, Option(metavar="N", help="Number of steps.")] = 16,
    walkers: Annotated[
        float, Option(metavar="N", help="Number of walkers, such as 1e6.")
    ] = 100_000,
    space: Annotated[
        str,
        Option(help=f"{', '.join(SPACES)}, or a mesh file. Sizes follow a colon: torus:2,1."),
    ] = "sphere",
    dim: Annotated[int | None, Option(help="Dimension of a sphere or saddle. [default: 2]")] = None,
    propagator: Annotated[
        str | None,
        Option(
            help="exact, semiclassical, hke, gaussian, projected, bessel or corrected. "
            "[default: the most accurate that the space has]"
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option(metavar="X,Y,Z", help="Starting point, or 'uniform'. [default: the origin]"),
    ] = None,
    field: Annotated[
        str | None, Option(metavar="X,Y,Z", help="Uniform field F: the potential −F·x, in kT.")
    ] = None,
    absorb: Annotated[
        list[str] | None,
        Option(
            metavar=_CAP,
            help="An absorbing cap: its centre, and its angle in radians (on a surface, a radius). "
            "A leading 'outside:' takes the rest instead; 'boundary' is a mesh's. Repeatable.",
        ),
    ] = None,
    reflect: Annotated[
        list[str] | None, Option(metavar=_CAP, help="A cap that walkers are kept out of, likewise.")
    ] = None,
    keep: Annotated[
        Literal["final", "paths", "none"], Option(help="Which positions to save.")
    ] = "final",
    every: Annotated[
        int | None, Option(help="Steps between records. [default: for about 100 records]")
    ] = None,
    float64: Annotated[bool, Option("--float64", help="Walk in double precision.")] = False,
    seed: SeedOption = 0,
    checkpoint_seconds: Annotated[
        float, Option(min=0, help="Time between checkpoints. The same command resumes from one.")
    ] = 30,
    distributed: Annotated[
        bool, Option("--distributed", help="Join the other processes of a cluster job.")
    ] = False,
    out: OutOption = Path("results/simulate"),
    as_json: JsonOption = False,
) -> None:
    """Run a walk, save it to walk.npz, and plot it against the exact law where there is one."""
    if distributed and not jax.distributed.is_initialized():
        jax.distributed.initialize()
    flags = Flags(
        tau, diffusivity, duration, radius, steps, walkers, space, dim, propagator, start, field,
        absorb or [], reflect or [], keep, every, float64, seed,
    )  # fmt: skip
    names = "walk.npz", "walk.png", "density.ply", "checkpoint.npz"
    folder = Folder(out, names, inputs=[Path(space)])
    with jax.enable_x64(float64):
        setting = flags.resolve()
        checkpoint = Checkpoint(out / "checkpoint.npz", setting.record)
        tally = checkpoint.load()
        run = _walk(setting.job(), checkpoint, tally, checkpoint_seconds)
        if jax.process_index() == 0:
            _save_and_report(setting, run, folder, as_json)
            checkpoint.path.unlink(missing_ok=True)


def _walk(job: Job, checkpoint: Checkpoint, tally: Tally, interval: float) -> Run:
    saved_at = time.monotonic()
    resumed = tally.walkers_done or tally.steps_done
    with progress_bar("Resuming the walk" if resumed else "Walking") as show:

        def after_piece(tally: Tally, done: float) -> None:
            nonlocal saved_at
            if time.monotonic() - saved_at >= interval and jax.process_index() == 0:
                checkpoint.save(tally)
                saved_at = time.monotonic()
            show(done)

        return finish(job, run_in_pieces(job, after_piece, tally))


def _save_and_report(setting: Setting, run: Run, folder: Folder, as_json: bool) -> None:
    document: dict[str, Any] = header("walk", 1) | {"settings": setting.record}
    per_walker = ("positions", "paths", "faces", "barycentric") + ("hit_times",) * setting.absorbs
    arrays = {name: getattr(run, name) for name in ("times", *per_walker)}
    for name in run.mean:
        arrays |= {f"mean_{name}": run.mean[name], f"stderr_{name}": run.stderr[name]}
    arrays["histogram_edges"] = setting.edges
    present = {name: array for name, array in arrays.items() if array is not None}
    folder.save("walk.npz", lambda file: np.savez(file, header=to_json(document), **present))

    density = surface_density(setting.space, run) if setting.on_surface else None
    if density is not None:
        folder.save("density.ply", lambda file: write_ply(file, density))
    folder.save_figure("walk.png", walk_figures.draw(setting, run, density))

    exact = setting.exact_means(float(run.times[-1]))
    final = {
        name: {"mean": run.mean[name][-1], "stderr": run.stderr[name][-1], "exact": exact.get(name)}
        for name in run.mean
        if name in walk_figures.LABELS
    }
    rows = [
        (
            walk_figures.LABELS[name],
            f"{row['mean']:.6g} ± {row['stderr']:.2g}",
            "" if row["exact"] is None else f"{row['exact']:.6g}",
        )
        for name, row in final.items()
    ]
    record = setting.record
    lines = [
        f"{record['walkers']:,} walkers, {record['steps']:,} {record['propagator']} steps to "
        f"τ = {record['tau']:.6g}, on {record['space']}",
        *(f"Mesh: {note}" for note in setting.mesh_notes),
        table(["at the end", "mean", "exact" if exact else ""], rows),
    ]
    report(
        document | {"final": final, "mesh_notes": setting.mesh_notes},
        "\n".join(lines),
        folder,
        as_json,
    )
