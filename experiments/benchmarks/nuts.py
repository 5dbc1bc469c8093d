"""How many gradients does NUTS need for latent points as their law tightens?"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

import spherejax as sj
from spherejax.numpyro import HeatKernel, HeatKernelReparam

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, warmup=500, draws=1000, fixes=20, bits=32, only="")
jax.config.update("jax_enable_x64", args.bits == 64)
TAUS = [50, 1, 1e-2, 1e-4, 1e-6, 1e-8]
STEPS_KM = [30, 100, 1000]
EARTH_KM, ERROR_KM = 6371, 10
SPACES = [sj.Sphere(2), sj.Sphere(10), sj.Rotations(), sj.Angles(2), sj.Hyperbolic(2)]
ERROR, START = (ERROR_KM / EARTH_KM) ** 2, jnp.array([0.48, 0.6, 0.64])
walk_key, error_key, chain_key = jax.random.split(jax.random.key(args.seed), 3)


def prior(space, reparam):
    loc = space.project(jnp.cos(1.0 + jnp.arange(len(space.origin))))

    def model(tau):
        with numpyro.handlers.reparam(config={"x": HeatKernelReparam()} if reparam else {}):
            numpyro.sample("x", HeatKernel(loc, tau, space=space))

    return model


def track(reparam):
    def model(step, fixes):
        def move(x, fix):
            config = {"x": HeatKernelReparam(fix, ERROR)} if reparam else {}
            with numpyro.handlers.reparam(config=config):
                x = numpyro.sample("x", HeatKernel(x, step))
            numpyro.sample("fix", HeatKernel(x, ERROR), obs=fix)
            return x, None

        scan(move, START, fixes)

    return model


def measured_track(step_km):
    step, path = (step_km / EARTH_KM) ** 2, [START]
    for key in jax.random.split(walk_key, args.fixes):
        path.append(sj.sample(key, path[-1], step))
    return step, sj.sample(error_key, jnp.stack(path[1:]), ERROR)


def sampler(model):
    """NUTS with its default settings, compiled once for all values of the model's arguments."""

    def chain(*data):
        kernel = NUTS(model)
        state = kernel.init(chain_key, args.warmup, model_args=data)

        def draw(state, _):
            state = kernel.sample(state, data, {})
            x = kernel.postprocess_fn(data, {})(state.z)["x"]
            return state, (x, state.num_steps, state.diverging)

        history = jax.lax.scan(draw, state, length=args.warmup + args.draws)[1]
        return [each[args.warmup :] for each in history]

    return jax.jit(chain)


cases = {}
for space in SPACES:
    # At τ = 50 a hyperbolic point passes the limit of its distance from the origin.
    taus = TAUS[isinstance(space, sj.Hyperbolic) :]
    cases[str(space)] = partial(prior, space), {f"τ = {tau:g}": (float(tau),) for tau in taus}
cases["track"] = track, {f"steps of {km} km": measured_track(km) for km in STEPS_KM}

rows = []
for (name, (build, settings)), form in product(cases.items(), ("plain", "reparam")):
    if args.only not in f"{name} {form}":
        continue
    chain = sampler(build(form == "reparam"))
    for setting, data in settings.items():
        x, steps, diverging = map(np.asarray, chain(*data))
        effective = effective_sample_size(x[None].astype(float)).min()
        row = {"leapfrog": steps.mean(), "ess_per_gradient": effective / steps.sum()}
        rows.append({"model": f"{name} {form}", "setting": setting} | row)
        print(
            f"{name:20}{form:9}{setting:18}{row['leapfrog']:7.1f} leapfrog steps  "
            f"{1000 * row['ess_per_gradient']:7.2f} effective draws per 1000 gradients  "
            f"{diverging.sum()} divergent"
        )

figure, axes = panels()
for model in dict.fromkeys(row["model"] for row in rows):
    own = [row for row in rows if row["model"] == model]
    axes.semilogy([row["setting"] for row in own], [row["leapfrog"] for row in own], label=model)
axes.set(ylabel="leapfrog steps per draw")
axes.tick_params("x", labelrotation=60)
axes.legend(fontsize="x-small")
save(args, figure, rows)
