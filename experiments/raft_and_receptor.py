"""Can optax recover D, a raft's depth and a reactivity together, from noisy curves on a mesh?

Proteins start on top of a bumpy cell. A raft, known by a value at each vertex, holds them, and a
receptor binds them. The curves are the share that is unbound and the share that is in the raft.
They are counted from walkers, so the fit shares no method with its data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import trimesh

import spherejax as sj

from _common import flags, panels, save

args = flags(__doc__, diffusivity=0.4, depth=2.0, reactivity=1.5, walkers=10_000, iterations=16)
ball = trimesh.creation.icosphere(2)
points = ball.vertices * (1 + 0.15 * np.sin(3 * ball.vertices[:, :1])) * [1.3, 1, 0.8]
cell, times = sj.Mesh(points, ball.faces), np.linspace(0.3, 6, 20)
raft = cell.interpolate(np.exp(-((points - points[points[:, 0].argmax()]) ** 2).sum(1) / 0.8))
start, receptor = points[points[:, 2].argmax()], sj.Cap(points[points[:, 1].argmin()], 0.5)
truth, guess = np.array([args.diffusivity, args.depth, args.reactivity]), np.array([1.0, 0.7, 0.5])


def problem(diffusivity, depth, reactivity):
    return {
        "tau": 2 * diffusivity * times,
        "observe": lambda walker: walker.alive * jnp.array([1, raft(walker.x)]),
        "space": cell,
        "potential": lambda x: -depth * raft(x),
        "absorb": sj.Reactive(receptor, reactivity / diffusivity),
    }


run = sj.simulate(jax.random.key(args.seed), start, n_walkers=args.walkers, **problem(*truth))
data, noise = run.mean[1:], run.stderr[1:]
# The mesh cannot be refined under jit, so it is refined once, for the hardest values in view.
resolution = sj.solve.evolve(start, **problem(0.2, 3.0, 3.0), tolerance=5e-3).resolution


def curves(logs):
    options = problem(*jnp.exp(logs)) | {"resolution": resolution, "tolerance": 5e-3}
    return sj.solve.evolve(start, **options).mean[1:]


loss = jax.jit(jax.value_and_grad(lambda logs: (((curves(logs) - data) / noise) ** 2).mean()))
logs, optimiser = jnp.log(guess), optax.lbfgs(linesearch=None)
state, history, step = optimiser.init(logs), [guess], 0.5
value, gradient = loss(logs)
for _ in range(args.iterations):
    direction, state = optimiser.update(gradient, state, logs)
    direction *= min(1, step / abs(direction).max())
    while (trial := loss(logs + direction))[0] > value and abs(direction).max() > 1e-3:
        direction /= 3
    logs, (value, gradient) = optax.apply_updates(logs, direction), trial
    history.append(np.exp(logs))

names = "D", "depth (kT)", "reactivity"
for name, found, right in zip(names, history[-1], truth, strict=True):
    print(f"{name}: {found:.3f}; the truth is {right:g}")
print(f"Mean squared residual, in standard errors: {value:.2f}")

figure, (fits, progress) = panels(2)
first, last = curves(np.log(guess)), curves(logs)
for i, name in enumerate(["unbound", "in the raft"]):
    fits.errorbar(times, data[:, i], noise[:, i], fmt=".", c=f"C{i}", label=f"{name}: walkers")
    fits.plot(times, last[:, i], c=f"C{i}")
    fits.plot(times, first[:, i], ":", c=f"C{i}")
fits.set(xlabel="t (lines: the fit; dotted: the first guess)", ylabel="share")
for name, values, right in zip(names, np.transpose(history), truth, strict=True):
    progress.axhline(right, ls=":", c=progress.plot(values, label=name)[0].get_color())
progress.set(xlabel="step of L-BFGS (dotted: the truth)", ylim=(0, None))
fits.legend()
progress.legend()
save(args, figure, {"truth": truth, "fitted": history[-1], "misfit": value})
