"""Train a small denoising score model on the 2-sphere, draw from it, and check the draws.

`sj.sample` adds the noise and `sj.score` gives the target, each at a τ of its own for every entry.
The data are a mixture of heat kernels, so their density is known and the draws can be judged by it.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spherejax as sj

from _common import flags, panels, save, timed

arguments = flags(__doc__, steps=2500, batch=512, width=64, draws=10_000, reverse_steps=200)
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
    return (v - (v * y).sum(-1, keepdims=True) * y) / jnp.sqrt(tau + SPREAD)


def denoising_loss(network, key):
    data_key, time_key, noise_key = jax.random.split(key, 3)
    x = draw_data(data_key, arguments.batch)
    tau = SHORTEST * (LONGEST / SHORTEST) ** jnp.sqrt(jax.random.uniform(time_key, x.shape[:1]))
    y = sj.sample(noise_key, x, tau)
    return (tau * ((model_score(network, y, tau) - sj.score(y, x, tau)) ** 2).sum(-1)).mean()


@jax.jit
def train(network, key):
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, arguments.steps))

    def step(state, key):
        network, moments = state
        loss, grad = jax.value_and_grad(denoising_loss)(network, key)
        updates, moments = optimizer.update(grad, moments)
        return (optax.apply_updates(network, updates), moments), loss

    start = network, optimizer.init(network)
    (network, _), losses = jax.lax.scan(step, start, jax.random.split(key, arguments.steps))
    return network, losses


@jax.jit
def generate(network, key):
    """Run time backwards from the uniform law. With the generator Δ/2, the drift is the score."""
    start_key, *keys = jax.random.split(key, arguments.reverse_steps + 1)
    times = jnp.geomspace(LONGEST + SPREAD, SPREAD, arguments.reverse_steps + 1) - SPREAD

    def step(y, row):
        key, tau, interval = row
        y = sphere.exp(y, interval * model_score(network, y, jnp.full(len(y), tau)))
        return sj.sample(key, y, interval), None

    uniform = sphere.project(jax.random.normal(start_key, (arguments.draws, 3)))
    return jax.lax.scan(step, uniform, (jnp.stack(keys), times[:-1], -jnp.diff(times)))[0]


def statistics(x):
    """The share of each cluster, and the mean log density under the data's own law."""
    nearest = np.argmax((np.asarray(x)[:, None] * np.asarray(CENTRES)).sum(-1), -1)
    log_density = np.asarray(data_log_density(x))
    return {
        "shares": np.bincount(nearest, minlength=3) / len(x),
        "mean_log_density": log_density.mean(),
        "its_standard_error": log_density.std() / len(x) ** 0.5,
    }


network_key, train_key, model_key, data_key = jax.random.split(jax.random.key(arguments.seed), 4)
untrained = new_network(network_key)
(network, losses), seconds = timed(lambda: train(untrained, train_key))
draws = {
    "data": draw_data(data_key, arguments.draws),
    "model": generate(network, model_key),
    "untrained": generate(untrained, model_key),
}
results = {name: statistics(x) for name, x in draws.items()}
print(f"Trained in {seconds:.0f} s, compilation included. The true shares are {WEIGHTS}.")
for name, row in results.items():
    mean = f"{row['mean_log_density']:.3f} ± {row['its_standard_error']:.3f}"
    print(f"{name:10} shares {row['shares'].round(3)}, mean log density {mean}")

figure, (left, *maps) = panels(3)
window = min(50, arguments.steps)
left.plot(
    np.arange(window, arguments.steps + 1), np.convolve(losses, [1 / window] * window, "valid")
)
left.set(xlabel="training step", ylabel=f"τ·|score error|², mean of {window} steps")
for axes, name in zip(maps, ("data", "model"), strict=True):
    x, y, z = np.asarray(draws[name]).T
    axes.plot(np.degrees(np.arctan2(y, x)), z, ".", markersize=1, alpha=0.4)
    axes.set(title=name, xlabel="longitude (degrees)", ylabel="sin(latitude)")
    axes.set(xlim=(-180, 180), ylim=(-1, 1))
save(arguments, figure, {**results, "training_seconds": seconds})
