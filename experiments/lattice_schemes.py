"""On a curved lattice, is a hyperbolic equation faster than the parabolic one, at equal error?"""

import jax
import numpy as np
import trimesh
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.special import ive

import spherejax as sj

from _common import flags, panels, save
from _lattice import stiffness_and_areas

arguments = flags(__doc__, subdivisions=6, tau=0.2, walkers=4_000_000)
ball, tau = trimesh.creation.icosphere(arguments.subdivisions), arguments.tau
mesh = sj.Mesh(ball.vertices, ball.faces)
stiffness, areas = stiffness_and_areas(mesh)
laplacian, root = -sparse.diags_array(1 / areas) @ stiffness, sparse.diags_array(areas**-0.5)
bound = 1.01 * eigsh(root @ stiffness @ root, 1, tol=1e-4, return_eigenvectors=False)[0]
z, start = tau * bound / 4, np.eye(1, len(areas))[0] / areas[0]
with jax.enable_x64(True):
    on_sphere = np.exp(np.asarray(sj.log_prob(mesh.vertices, mesh.vertices[0], tau)))
    on_lattice = np.asarray(sj.kernel_density(mesh.vertices[0], tau, space=mesh))


def explicit(steps):
    """Stable only from z steps on."""
    u = start
    for _ in range(steps):
        u = u + tau / steps / 2 * (laplacian @ u)
    return u


def telegraph(steps):
    """T·u″ + u′ = Δu/2 from rest, with the shortest memory T that is stable: an edge a step.

    At z steps it has become the explicit scheme.
    """
    dt = tau / steps
    memory = dt**2 * bound / 8
    inertia, drag = memory / dt**2, 1 / (2 * dt)
    u, change = start, -(laplacian @ start) / (4 * inertia)
    for _ in range(steps):
        change = ((inertia - drag) * change + laplacian @ u / 2) / (inertia + drag)
        u = u + change
    return u


def wave_sum(steps):
    weights = 2 * ive(np.arange(steps + 1), z)
    weights[0] /= 2
    u, change, total = start, -2 / bound * (laplacian @ start), weights[0] * start
    for weight in weights[1:]:
        change = change + 4 / bound * (laplacian @ u)
        u = u + change
        total = total + weight * u
    return total / weights.sum()


def walkers(count):
    """Their density at the vertices, and the faces that they visit."""
    key, propagator, steps = jax.random.key(arguments.seed), sj.propagators.corrected, 2
    run = sj.simulate(
        key, mesh.vertices[0], tau, steps, space=mesh, n_walkers=count, propagator=propagator
    )
    shares = np.bincount(mesh.faces[run.faces].ravel(), np.ravel(run.barycentric), len(areas))
    corners = mesh.vertices[mesh.faces]
    perimeters = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).sum()
    chord = np.pi * areas.sum() / perimeters  # Cauchy's mean
    return shares / areas / count, count * steps * (1 + np.sqrt(np.pi * tau / steps / 2) / chord)


def error(u, truth):
    return np.sqrt(areas @ (u - truth) ** 2 / (areas @ truth**2))


counts = {
    "explicit steps": (explicit, z * np.geomspace(1.01, 8, 5)),
    "telegraph equation": (telegraph, np.geomspace(np.sqrt(z), z, 12)),
    "wave sum": (wave_sum, np.sqrt(z) * np.linspace(1, 6.5, 12)),
}
runs = {
    name: [(scheme(int(n)), int(n) * len(areas)) for n in steps]
    for name, (scheme, steps) in counts.items()
}
runs["walkers"] = [walkers(arguments.walkers // fewer) for fewer in (64, 8, 1)]

figure, both = panels(2)
results = {"vertices": len(areas), "lattice_error": error(on_lattice, on_sphere)}
for name, found in runs.items():
    work = np.array([cells for _, cells in found])
    errors = np.array([[error(u, truth) for u, _ in found] for truth in (on_sphere, on_lattice)])
    results[name] = {"work": work, "error": errors[0], "error_in_time": errors[1]}
    for axes, values in zip(both, errors, strict=True):
        axes.loglog(work, values, "o-", ms=4, label=name)
    for target in 1e-2, 1e-3:
        enough = work[errors[0] < target].min(initial=np.iinfo(int).max) / len(areas)
        print(f"{name:20} within {target:g}:", f"{enough:,.0f} sweeps" if enough < 1e9 else "never")
both[0].axhline(results["lattice_error"], color="grey", linestyle=":", label="the lattice's own")
for axes, truth in zip(both, ("the sphere's kernel", "the lattice's exact solution"), strict=True):
    axes.set(xlabel="work (vertex updates, or faces visited)", ylabel="relative RMS error")
    axes.set_title(f"Against {truth}")
both[0].legend()
figure.suptitle(f"A point source on a sphere of {len(areas):,} vertices, τ = {tau:g}")
save(arguments, figure, results)
