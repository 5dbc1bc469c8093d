"""Do the solver and the walkers agree on a mesh, and how far is the lattice of `smooth` from both?

Each gives the mean of x after a free walk from the mesh's top. Pass `--files` with commas between
them to try your own meshes. It fails if the walkers are over 4 standard errors from the solver.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import trimesh

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed

args = flags(__doc__, files="", walkers=50_000, steps=1024, share=0.02, tolerance=5e-3)
meshes = {Path(name).name: sj.Mesh.load(name) for name in args.files.split(",") if name}
if not meshes:
    ball = trimesh.creation.icosphere(2)
    bumps = 1 + 0.3 * np.sin(5 * ball.vertices).prod(1, keepdims=True)
    meshes["a bumpy ball"] = sj.Mesh(ball.vertices * bumps, ball.faces)

results = {}
print(f"{'mesh':24}   faces  in standard errors: walkers  smooth")
for name, mesh in meshes.items():
    face = np.linalg.norm(mesh.vertices[mesh.faces].mean(1) - mesh.origin, axis=1).argmin()
    tau, start = args.share * float(mesh.face_areas.sum()), mesh.origin
    options = {"observe": lambda walker, x0=start: walker.x - x0, "space": mesh}
    out, seconds = timed(
        lambda s=start, t=tau, o=options: sj.solve.evolve(s, t, **o, tolerance=args.tolerance)
    )
    sizes = {"n_walkers": args.walkers, "every": args.steps, "tolerance": np.inf}
    run = sj.simulate(jax.random.key(args.seed), start, tau, args.steps, **options, **sizes)
    blurred = np.asarray(sj.smooth(mesh.vertices - start, tau, space=mesh))[mesh.faces[face]].mean(
        0
    )
    walkers, lattice = (
        float(abs((a - out.mean[-1]) / run.stderr[-1]).max()) for a in (run.mean[-1], blurred)
    )
    results[name] = {"walkers": walkers, "smooth": lattice, "error": float(out.error)}
    figures = f"{len(mesh.faces):8}{walkers:29.1f}{lattice:8.1f}"
    print(f"{name:24}{figures}   {out.resolution}, {seconds:.0f} s", flush=True)

figure, axes = panels()
for method, marker in ("walkers", "o"), ("smooth", "x"):
    axes.plot([row[method] for row in results.values()], list(results), marker, label=method)
axes.axvline(4, color="grey", ls=":")
axes.set(xlabel="from the solver, in standard errors", xlim=(0, None))
axes.legend()
save(args, figure, results)
sys.exit(", ".join(name for name, row in results.items() if row["walkers"] > 4) or None)
