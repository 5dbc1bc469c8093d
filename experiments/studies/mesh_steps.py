"""On a mesh, does the curvature correction pay? It is judged on accuracy and on the uniform law."""

import jax
import jax.numpy as jnp
import numpy as np
import trimesh

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, walkers=200_000, step=0.1, bumps=0.5, file="")
key, walk_key = jax.random.split(jax.random.key(args.seed))
ball = trimesh.creation.icosphere(4)
x, y, z = ball.vertices.T
radii = 1 + args.bumps * np.sin(6 * x) * np.sin(6 * y + 1) * np.cos(5 * z)
sphere = sj.Mesh(ball.vertices, ball.faces)
rough = (
    sj.Mesh.load(args.file) if args.file else sj.Mesh(ball.vertices * radii[:, None], ball.faces)
)
step = args.step * rough.face_areas.sum() / (4 * np.pi)  # as large, for its size, as on the sphere
starts = sj.sample_uniform(key, args.walkers, space=rough)
# Faces in 50 patches of equal area, by their distance from the centre.
centres = rough.vertices[rough.faces].mean(1)
order = np.argsort(np.linalg.norm(centres - centres.mean(0), axis=1))
patch = np.empty(len(order), int)
patch[order] = np.cumsum(rough.face_areas[order]) / rough.face_areas.sum() * 49.999
shares = np.bincount(patch, rough.face_areas) / rough.face_areas.sum()

results = {}
for name in "gaussian", "semiclassical", "corrected":
    options = {"propagator": getattr(sj.propagators, name), "n_walkers": args.walkers}
    options["tolerance"] = np.inf  # coarse steps are the point here
    smooth = sj.simulate(walk_key, [0, 0, 1], 10 * args.step, 10, space=sphere, **options)
    mixed = sj.simulate(walk_key, starts, 20 * step, 20, space=rough, **options)
    density = np.bincount(patch[mixed.faces], minlength=50) / args.walkers / shares
    results[name] = {
        "sphere_error": abs(
            float(jnp.mean(smooth.positions[:, 2])) - float(np.exp(-10 * args.step))
        ),
        "unevenness": float(density.std()),
    }
    print(name, results[name])

figure, (accuracy, evenness) = panels(2)
for axes, measure, label, noise in (
    (
        accuracy,
        "sphere_error",
        "error of ⟨cos θ⟩ on an icosphere",
        float(smooth.positions[:, 2].std()),
    ),
    (evenness, "unevenness", "spread of the density on a bumpy mesh", 50**0.5),
):
    axes.bar(list(results), [row[measure] for row in results.values()])
    axes.axhline(noise / args.walkers**0.5, color="k", ls=":", label="sampling noise")
    axes.set(ylabel=label, xlabel="propagator")
    axes.legend()
save(args, figure, results)
