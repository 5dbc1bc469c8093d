"""Other ways to walk, each in its best form. A function returns a walk, or raises ImportError.

Run as a script, this times geomstats, which may need an environment of its own.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def numpy_walk(n_walkers, n_steps, tau, dim=2, curvature=1, dtype=np.float32):
    """Tangent-Gaussian steps along geodesics, one array a coordinate, in cache-sized blocks."""
    cos, sin = (np.cos, np.sin) if curvature > 0 else (np.cosh, np.sinh)
    block, scale = max(49_152 // (dim + 1), 512), dtype(np.sqrt(tau / n_steps))

    def walk():
        rng, ends = np.random.default_rng(0), np.empty((dim + 1, n_walkers), dtype)
        for first in range(0, n_walkers, block):
            x = np.zeros((dim + 1, min(block, n_walkers - first)), dtype)
            x[0] = 1
            for _ in range(n_steps):
                if curvature > 0:
                    v = rng.standard_normal(x.shape, dtype)
                    v -= np.einsum("ij,ij->j", v, x) * x
                    length = np.sqrt(np.einsum("ij,ij->j", v, v)) + dtype(1e-20)
                else:
                    flat = rng.standard_normal(x[1:].shape, dtype)
                    length = np.sqrt(np.einsum("ij,ij->j", flat, flat)) + dtype(1e-20)
                    along = np.einsum("ij,ij->j", flat, x[1:])
                    v = np.vstack([along, flat + along / (1 + x[0]) * x[1:]])
                x *= cos(scale * length)
                v *= sin(scale * length) / length
                x += v
            ends[:, first : first + block] = x
        return ends

    return walk


def c_walk(n_walkers, n_steps, folder):
    """The step written out in C, on every core. It keeps no positions."""
    source, program = Path(__file__).with_name("_walk.c"), Path(folder, "walk_in_c").resolve()
    options = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp"]
    try:
        subprocess.run(["gcc", *options, source, "-o", program, "-lm"], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise ImportError("this needs gcc on x86") from error
    return lambda: subprocess.check_output([program, str(n_walkers), str(n_steps)])


def numba_walk(n_walkers, n_steps, tau):
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def walk():
        ends, scale = np.empty((n_walkers, 3)), np.sqrt(tau / n_steps)
        for i in numba.prange(n_walkers):
            x, y, z = 0.0, 0.0, 1.0
            for _ in range(n_steps):
                length = scale * np.sqrt(-2 * np.log(1 - np.random.random()))
                turn = 2 * np.pi * np.random.random()
                u, v, c = (
                    np.sin(length) * np.cos(turn),
                    np.sin(length) * np.sin(turn),
                    np.cos(length),
                )
                along = x * u + y * v
                keep = c - along / (1 + abs(z))
                x, y, z = keep * x + u, keep * y + v, c * z - np.copysign(1.0, z) * along
            ends[i, 0], ends[i, 1], ends[i, 2] = x, y, z
        return ends

    return walk


def wanderwalk_walk(n_walkers, n_steps, tau):
    """Its vectorised parts, without the stored trajectory of its simulator."""
    from wanderwalk import Sphere

    def walk():
        sphere, x = Sphere(), np.tile([0.0, 0, 1], (n_walkers, 1))
        for _ in range(n_steps):
            noise = sphere.sample_tangent_noise_multiple(x)
            x = sphere.project_to_manifold_multiple(x + np.sqrt(tau / n_steps) * noise)
        return x

    return walk


def geomstats_walk(n_walkers, n_steps, tau):
    from geomstats.geometry.hypersphere import Hypersphere

    def walk():
        sphere, rng = Hypersphere(2), np.random.default_rng(0)
        x = np.tile([0.0, 0, 1], (n_walkers, 1))
        for _ in range(n_steps):
            x = sphere.metric.exp(rng.normal(0, np.sqrt(tau / n_steps), x.shape), x)
        return x

    return walk


def geometric_kernels_values(points, tau, jitted):
    """Its heat kernel with default settings: on its default backend, or under `jax.jit`."""
    import geometric_kernels.jax  # noqa: F401
    import jax
    from geometric_kernels.kernels import MaternGeometricKernel
    from geometric_kernels.spaces import Hypersphere

    as_array = jax.numpy.asarray if jitted else np.asarray
    kernel, points = MaternGeometricKernel(Hypersphere(2)), as_array(points)
    params = {"nu": as_array([np.inf]), "lengthscale": as_array([np.sqrt(tau)])}

    def values(points):
        return kernel.K(params, points, points[:1])

    values = jax.jit(values) if jitted else values
    return lambda: values(points)


def potpourri3d_walk(vertices, faces, n_traces, step):
    """Its tracer, called once a step; the random directions are drawn beforehand."""
    import potpourri3d

    tracer, rng = potpourri3d.GeodesicTracer(vertices, faces), np.random.default_rng(0)
    starts, middle = rng.integers(len(faces), size=n_traces).tolist(), np.full(3, 1 / 3)
    vectors = rng.normal(0, step, (n_traces, 3))

    def walk():
        for face, vector in zip(starts, vectors, strict=True):
            tracer.trace_geodesic_from_face(face, middle, vector)

    return walk


def _smoldyn(tau, n_steps, statements, seed=1):
    """Run a model on the unit sphere, and return the rows of numbers that it wrote to out.txt."""
    import smoldyn

    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "model.txt")).write_text(f"""dim 3
boundaries x -2 2
boundaries y -2 2
boundaries z -2 2
random_seed {seed}
boxsize 4
species A B
time_start 0
time_stop {tau - tau / n_steps / 2}
time_step {tau / n_steps}
start_surface cell
panel sphere 0 0 0 1 20 20 skin
end_surface
output_files out.txt
{statements}
end_file
""")
        code = f"import {smoldyn.__name__} as s; s.Simulation.fromFile('{model}', 'qwt').runSim()"
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
        return np.loadtxt(Path(folder, "out.txt"), ndmin=2)


def smoldyn_survival(n_walkers, angle, start_angle, tau, n_steps):
    """The share that has not met a receptor. Its radius grows by the mean overshoot of a step,
    0.5826·√τ, which makes up for the crossings that Smoldyn does not see."""
    # One receptor binds one molecule a step, so a command removes all that are within it.
    model = f"""difc A(all) 0.5
start_surface receptor
panel sphere 0 0 1 {angle + 0.5826 * (tau / n_steps) ** 0.5} 20 20 ball
end_surface
surface_mol {n_walkers} A(up) cell sphere skin {np.sin(start_angle)} 0 {np.cos(start_angle)}
cmd e killmolinsphere A(all) receptor
cmd a molcount out.txt"""
    return _smoldyn(tau, n_steps, model)[-1, 1] / n_walkers


def smoldyn_switching(n_walkers, rates, factors, tau, n_steps, seed):
    """⟨z⟩ of walkers from the pole that switch between two species, by first-order reactions."""
    model = f"""difc A(all) {factors[0] / 2}
difc B(all) {factors[1] / 2}
reaction there A(up) -> B(up) {rates[0][1]}
reaction back B(up) -> A(up) {rates[1][0]}
surface_mol {n_walkers} A(up) cell sphere skin 0 0 1
cmd a molmoments A(up) out.txt
cmd a molmoments B(up) out.txt"""
    _, counts, _, _, heights, *_ = _smoldyn(tau, n_steps, model, seed).T
    return counts @ heights / n_walkers


if __name__ == "__main__":
    walk, laps = geomstats_walk(int(sys.argv[1]), int(sys.argv[2]), 2.0), []
    for _ in range(4):
        start = time.perf_counter()
        walk()
        laps.append(time.perf_counter() - start)
    print(min(laps))
