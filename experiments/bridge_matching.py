"""Does bridge matching on the 2-sphere learn better from exact bridges than from the usual noise?

A network learns the drift that takes the uniform law to the data in the time τ. Each training
point lies between a uniform start and a datum. It is drawn from the exact bridge, with the kernel's
score as the target, or from Gaussian noise round the geodesic, with the flat target log(y, x)/time.

`sj.solve.evolve` gives the density of the diffusion that each network drives. So the held-out
likelihood is that of the model's own samples, and not a bound on it.
"""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spherejax as sj

from _common import flags, panels, save

arguments = flags(__doc__, steps=4000, batch=1024, width=48, points=20_000, repeats=3, tau=1.0)
sphere, TAU = sj.Sphere(2), arguments.tau
CENTRES = sphere.from_lonlat(jnp.array([0, 105, -110]), jnp.array([30, -10, -25]))
WEIGHTS, SPREAD = jnp.array([0.5, 0.3, 0.2]), 0.04


def draw_data(key):
    pick, spread = jax.random.split(key)
    cluster = jax.random.choice(pick, 3, (arguments.points,), p=WEIGHTS)
    return sj.sample(spread, CENTRES[cluster], SPREAD)


def exact_bridge(key, x0, x1, elapsed):
    y = sj.sample_bridge(key, x0, x1, elapsed, TAU)
    return y, sj.score(y, x1, TAU - elapsed)


def noisy_geodesic(key, x0, x1, elapsed):
    elapsed = elapsed[:, None]
    middle = sphere.exp(x0, elapsed / TAU * sphere.log(x0, x1))
    noise = jnp.sqrt(elapsed * (1 - elapsed / TAU)) * jax.random.normal(key, x0.shape)
    y = sphere.exp(middle, sphere.to_tangent(middle, noise))
    return y, sphere.log(y, x1) / (TAU - elapsed)


def new_network(key):
    sizes = pairwise([4, arguments.width, arguments.width, 3])
    return [
        (jax.random.normal(layer_key, (m, n)) / m**0.5, jnp.zeros(n))
        for layer_key, (m, n) in zip(jax.random.split(key, 3), sizes, strict=True)
    ]


def drift(network, y, elapsed):
    left = TAU - elapsed + SPREAD
    h = jnp.append(2 * y, jnp.log(left) / 2)
    for matrix, bias in network[:-1]:
        h = jax.nn.silu(jnp.matmul(h, matrix, precision="highest") + bias)
    v = jnp.matmul(h, network[-1][0], precision="highest") + network[-1][1]
    return (v - (v * y).sum() * y) / jnp.sqrt(left)


@partial(jax.jit, static_argnums=0)
def train(between, key, data):
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, arguments.steps))

    def step(state, key):
        (network, moments), keys = state, jax.random.split(key, 4)
        x0 = sj.sample_uniform(keys[0], arguments.batch)
        x1 = jax.random.choice(keys[1], data, (arguments.batch,))
        elapsed = 0.999 * TAU * (1 - jax.random.uniform(keys[2], (arguments.batch,)) ** 2)
        y, target = between(keys[3], x0, x1, elapsed)

        def loss(network):
            misses = jax.vmap(partial(drift, network))(y, elapsed) - target
            return ((TAU - elapsed) * (misses**2).sum(-1)).mean()

        updates, moments = optimizer.update(jax.grad(loss)(network), moments)
        return (optax.apply_updates(network, updates), moments), None

    first, rest = jax.random.split(key)
    network = new_network(first)
    start = network, optimizer.init(network)
    return jax.lax.scan(step, start, jax.random.split(rest, arguments.steps))[0][0]


def true_log_density(x):
    return jax.nn.logsumexp(sj.log_prob(x[:, None], CENTRES, SPREAD) + jnp.log(WEIGHTS), -1)


training_key, held_out_key, *keys = jax.random.split(
    jax.random.key(arguments.seed), 2 + arguments.repeats
)
training, held_out = draw_data(training_key), draw_data(held_out_key)
ceiling = np.asarray(true_log_density(held_out))
print(f"Held-out log likelihood of the data's own law: {ceiling.mean():.4f}")
longitude, latitude = np.meshgrid(np.linspace(-179, 179, 180), np.linspace(-89, 89, 90))
grid = sphere.from_lonlat(longitude, latitude).reshape(-1, 3)

results, (figure, maps) = {"the data's own law": ceiling.mean()}, panels(2)
methods = {"exact bridges": exact_bridge, "noise round the geodesic": noisy_geodesic}
for axes, (name, between) in zip(maps, methods.items(), strict=True):
    means = []
    for key in keys:
        learnt = jax.tree_util.Partial(drift, train(between, key, training))
        model = sj.solve.evolve(lambda x: 1.0, TAU, drift=learnt, tolerance=3e-3)
        gaps = np.log(model.density(held_out)[-1]) - ceiling
        means.append(ceiling.mean() + gaps.mean())
    results[name] = means
    listed, noise = ", ".join(f"{mean:.4f}" for mean in means), gaps.std() / len(gaps) ** 0.5
    print(f"  {name:26}{np.mean(means):.4f}  (trainings: {listed}; each gap ± {noise:.4f})")
    excess = (model.density(grid)[-1] - np.exp(true_log_density(grid))).reshape(latitude.shape)
    image = axes.pcolormesh(longitude, latitude, excess, cmap="RdBu_r", vmin=-0.1, vmax=0.1)
    axes.set(title=f"{name}: {np.mean(means):.3f}", xlabel="longitude", ylabel="latitude")
figure.colorbar(image, label="model's density − true density")
save(arguments, figure, results)
