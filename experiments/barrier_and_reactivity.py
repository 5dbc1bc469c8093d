"""Can optax recover a barrier and a reactivity from one noisy survival curve?

Walkers start on the barrier between two wells, one of which holds a reactive cap. Those that fall
towards the cap bind at a rate that its reactivity sets, and the others must first cross the
barrier. The curve comes from finite volumes, so the fit shares no code with its data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spherejax as sj

from _common import flags, panels, save
from _finite_volumes import PI, S2, SOUTH, solved

args = flags(__doc__, barrier=3.0, rate=2.0, noise=0.005, walkers=4000, iterations=150)
TAU, RECORDS, START, RADIUS = 8.0, 32, [1.0, 0, 0], 0.5
truth, guess = np.array([args.barrier, args.rate]), np.array([1.0, 0.3])
times = np.linspace(0, TAU, RECORDS + 1)


def double_well(barrier):
    return lambda x: -barrier * x[2] ** 2


def problem(barrier, rate):
    return {"potential": double_well(barrier), "absorb": sj.Reactive(sj.Cap(SOUTH, RADIUS), rate)}


def exact_survival(tau):
    ends = {"within": (0, PI - RADIUS), "traps": (1,), "absorb": None, "rate": args.rate}
    return solved(S2, PI / 2, tau, np.ones_like, potential=double_well(args.barrier), **ends).exact[
        0
    ]


data = np.array([1, *map(exact_survival, times[1:])])
data += np.random.default_rng(args.seed).normal(0, args.noise, len(data))
# The steps cannot be chosen under grad, so they are chosen for the hardest values in view.
every = -(-sj.choose_steps(START, TAU, **problem(1.3 * args.barrier, args.rate)) // RECORDS)


def survival(logs, key):
    options = {"n_walkers": args.walkers, "every": every, "observe": lambda walker: walker.alive}
    return sj.simulate(key, START, TAU, every * RECORDS, **options, **problem(*jnp.exp(logs))).mean


optimiser = optax.adam(optax.cosine_decay_schedule(0.15, args.iterations), b2=0.9)


@jax.jit
def improve(logs, state, key):
    gradient = jax.grad(lambda logs: ((survival(logs, key) - data) ** 2).sum())(logs)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(logs, updates), state


logs = jnp.log(guess)
state, history = optimiser.init(logs), [guess]
*keys, last = jax.random.split(jax.random.key(args.seed), args.iterations + 1)
for key in keys:
    logs, state = improve(logs, state, key)
    history.append(np.exp(logs))

fitted, jacobian = history[-1], np.asarray(jax.jacfwd(survival)(logs, last))
errors = fitted * args.noise * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
names = "barrier (kT)", "reactive rate"
for name, value, error, right in zip(names, fitted, errors, truth, strict=True):
    print(f"{name}: {value:.3f} ± {error:.3f}; the truth is {right:g}")

figure, (curves, progress) = panels(2)
curves.plot(times, data, "k.", label="data")
curves.plot(times, survival(jnp.log(guess), last), "--", c="grey", label="first guess")
curves.plot(times, survival(logs, last), "C3", label="fit")
curves.set(xlabel="τ", ylabel="survival")
for name, values, right in zip(names, np.transpose(history), truth, strict=True):
    progress.axhline(right, ls=":", c=progress.plot(values, label=name)[0].get_color())
progress.set(xlabel="step of Adam (dotted: the truth)", ylim=(0, None))
curves.legend()
progress.legend()
save(args, figure, {"truth": truth, "fitted": fitted, "errors": errors, "steps": every * RECORDS})
