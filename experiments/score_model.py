"""Train a small denoising score model on the 2-sphere, draw from it, and score held-out points.

`sj.sample` adds the noise and `sj.score` gives the target, each at a τ of its own for every entry.
The data are a mixture of heat kernels, so the likelihood of held-out points has a known ceiling.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spherejax as sj

from _common import flags, panels, save, timed

arguments = flags(__doc__, steps=2500, batch=512, width=64, points=2000, draws=10_000, times=100)
sphere = sj.Sphere(2)
CENTRES = sphere.project(jnp.array([[1, 0, 0.6], [-0.3, 1, -0.2], [-0.4, -1, -0.5]]))
WEIGHTS, SPREAD = jnp.array([0.5, 0.3, 0.2]), 0.04
SHORTEST, LONGEST = 1e-3, 6.0  # by τ = 6 the data have become uniform to 1%


def draw_data(key, count):
    pick, spread = jax.random.split(key)
    return sj.sample(spread, CENTRES[jax.random.choice(pick, 3, (count,), p=WEIGHTS)], SPREAD)


def data_log_density(x):
    return jax.nn.logsumexp(sj.log_prob(x[:, None], CENTRES, SPREAD) + jnp.log(WEIGHTS), -1)


def new_network(key):
    sizes = pairwise([5, *3 * [arguments.width], 3])
    return [
        (jax.random.normal(layer_key, (m, n)) / m**0.5, jnp.zeros(n))
        for layer_key, (m, n) in zip(jax.random.split(key, 4), sizes, strict=True)
    ]


def model_score(network, y, tau):
    """A tangent vector at each y. `tau` has one entry a row."""
    tau = tau[:, None]
    h = jnp.concatenate([2 * y, jnp.log(tau + SPREAD) / 2, jnp.exp(-tau)], -1)
    for matrix, bias in network[:-1]:
        h = jax.nn.silu(jnp.matmul(h, matrix, precision="highest") + bias)
    v = jnp.matmul(h, network[-1][0], precision="highest") + network[-1][1]
    return sphere.to_tangent(y, v) / jnp.sqrt(tau + SPREAD)


def denoising_loss(network, key, data):
    data_key, time_key, noise_key = jax.random.split(key, 3)
    x = jax.random.choice(data_key, data, (arguments.batch,))
    tau = SHORTEST * (LONGEST / SHORTEST) ** jnp.sqrt(jax.random.uniform(time_key, x.shape[:1]))
    y = sj.sample(noise_key, x, tau)
    misses = ((model_score(network, y, tau) - sj.score(y, x, tau)) ** 2).sum(-1)
    return (misses / sj.mean_square_score(jnp.minimum(tau, 2))).mean()  # it vanishes at long times


@jax.jit
def train(network, key, data):
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, arguments.steps))

    def step(state, key):
        network, moments = state
        loss, grad = jax.value_and_grad(denoising_loss)(network, key, data)
        updates, moments = optimizer.update(grad, moments)
        return (optax.apply_updates(network, updates), moments), loss

    start = network, optimizer.init(network)
    (network, _), losses = jax.lax.scan(step, start, jax.random.split(key, arguments.steps))
    return network, losses


# Noise levels from the longest to 0, closest together where the score changes fastest.
LEVELS = np.geomspace(LONGEST + SPREAD, SPREAD, arguments.times + 1) - SPREAD


def generate(network, key):
    """Run time backwards from the uniform law. With the generator Δ/2, the drift is the score."""

    def drift(y, time):
        return model_score(network, y[None], jnp.maximum(LONGEST - time, 0)[None])[0]

    start_key, walk_key = jax.random.split(key)
    starts = sj.sample_uniform(start_key, arguments.draws)
    return sj.simulate(walk_key, starts, LONGEST - LEVELS[1:], drift=drift).positions


@jax.jit
def model_log_density(network, x):
    return sj.flow_log_prob(
        x, lambda y, tau: model_score(network, y[None], tau[None])[0], 0, LONGEST
    )


def statistics(x):
    """The share of each cluster, and the mean log density under the data's own law."""
    nearest = np.argmax((np.asarray(x)[:, None] * np.asarray(CENTRES)).sum(-1), -1)
    log_density = np.asarray(data_log_density(x))
    return {
        "shares": np.bincount(nearest, minlength=3) / len(x),
        "mean_log_density": log_density.mean(),
        "its_standard_error": log_density.std() / len(x) ** 0.5,
    }


network_key, train_key, model_key, *data_keys = jax.random.split(jax.random.key(arguments.seed), 5)
untrained = new_network(network_key)
training, held_out = (
    draw_data(data_keys[0], arguments.points),
    draw_data(data_keys[1], arguments.draws),
)
(network, losses), seconds = timed(lambda: train(untrained, train_key, training))
draws = {
    "data": held_out,
    "model": generate(network, model_key),
}
results = {name: statistics(x) for name, x in draws.items()}
print(f"Trained in {seconds:.0f} s, compilation included. The true shares are {WEIGHTS}.")
for name, row in results.items():
    mean = f"{row['mean_log_density']:.3f} ± {row['its_standard_error']:.3f}"
    print(f"{name:10} shares {row['shares'].round(3)}, mean log density {mean}")

width = sj.fit.bandwidth(training)
log_densities = {
    "the data's own law": data_log_density(held_out),
    "the model": model_log_density(network, held_out),
    f"log_kernel_density, τ = {width:.2g}": sj.log_kernel_density(training, width, at=held_out),
    "the untrained model": model_log_density(untrained, held_out),
}
results["held_out"] = {name: values.mean() for name, values in log_densities.items()}
print("Held-out log likelihood, with the standard error of its gap to the first:")
for name, values in log_densities.items():
    noise = (values - log_densities["the data's own law"]).std() / len(values) ** 0.5
    print(f"  {name:34}{values.mean():7.3f} ± {noise:.3f}")

figure, (left, *maps) = panels(3)
window = min(50, arguments.steps)
left.plot(
    np.arange(window, arguments.steps + 1), np.convolve(losses, [1 / window] * window, "valid")
)
left.set(xlabel="training step", ylabel=f"weighted |score error|², mean of {window} steps")
for axes, name in zip(maps, ("data", "model"), strict=True):
    axes.plot(sj.Sphere.to_lonlat(draws[name])[0], draws[name][:, 2], ".", markersize=1, alpha=0.4)
    axes.set(title=name, xlabel="longitude (degrees)", ylabel="sin(latitude)")
    axes.set(xlim=(-180, 180), ylim=(-1, 1))
save(arguments, figure, {**results, "training_seconds": seconds})
