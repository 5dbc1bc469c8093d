"""Whether a checkpoint is of this walk, told by values, which outlast an upgrade of JAX.

Each of the user's functions is evaluated at points that the checkpoint keeps. A change too narrow
for them still shows in the numbers that the function reads, if its operations are as they were.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.functions import Traced
from spherejax.propagators.choice import name_of
from spherejax.spaces.radial import LocalModel
from spherejax.walk.machinery.job import Job
from spherejax.walk.machinery.layout import gathered
from spherejax.walk.physics.clock import Clock
from spherejax.walk.physics.diffusion import Diffusion
from spherejax.walk.physics.forces import Forces
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.step import Dynamics
from spherejax.walk.physics.walker import Walker

_PROBES, _MOST_COORDINATES = 2048, 2**15
_SUMS = 4096  # that stand for a larger array
_ROUNDING = 64  # in units of the last place
_FLIPS = 2  # probes that rounding may carry over a step in a function


class Subject(NamedTuple):
    """What a checkpoint is of, in either loop."""

    settings: dict[str, Any]
    key: Array
    x0: Any
    tau: Any
    n_steps: int
    dynamics: Dynamics
    observe: Any
    propagator: Any

    @classmethod
    def of_walk(cls, job: Job) -> "Subject":
        return cls(job.settings(), *(getattr(job, name) for name in cls._fields[1:]))

    @classmethod
    def of_passage(cls, key: Array, problem: Problem, settings: dict[str, Any]) -> "Subject":
        """Its functions are compared as for a fine walk across the space, which needs no tables."""
        tau, n_steps = problem.tau, 2**12
        clock = Clock.of(tau, jnp.uint32(n_steps))
        diffusion = Diffusion(problem.space, clock, tau, tau, False, False, False)
        dynamics = Dynamics(diffusion, problem.forces, problem.absorb, problem.reflect, None)
        return cls(settings, key, problem.x0, tau, n_steps, dynamics, None, problem.propagator)


def probe_points(walk: Subject) -> np.ndarray:
    """Points of the space at every distance from the starts, from a step's to beyond the walk's."""
    space, random = walk.dynamics.diffusion.space, np.random.default_rng(0)
    starts = np.atleast_2d(gathered(walk.x0))
    count = min(_PROBES, _MOST_COORDINATES // starts.shape[1])
    total = float(np.max(walk.tau) or 1)
    near, far = (total / walk.n_steps) ** 0.5, 10 * total**0.5
    scales = np.r_[np.geomspace(near / 10, far, count // 2), np.full(count // 2, far / 5)]
    if np.isfinite(space.max_distance):
        scales[-count // 4 :] = 10 * space.max_distance
    chosen = starts[random.integers(len(starts), size=count)]
    scattered = chosen + scales[:, None] * random.normal(size=chosen.shape)
    points = np.asarray(_projected(space, scattered.astype(starts.dtype)))
    return np.where(np.isfinite(points).all(1, keepdims=True), points, chosen)


def describe(walk: Subject, points: np.ndarray) -> dict[str, Any]:
    """For each argument that is more than a setting, arrays that change if it does."""
    dynamics, space = walk.dynamics, walk.dynamics.diffusion.space
    own = None if name_of(walk.propagator) else walk.propagator
    arguments = {
        "key": walk.key,
        "x0": walk.x0,
        "space": space._shape(),
        "propagator": own,
        **dynamics.forces._asdict(),
        **{name: getattr(dynamics, name) for name in ("absorb", "reflect", "carry")},
        "observe": walk.observe,
    }
    values = _values(dynamics, walk.observe, own, points)
    described = {}
    for name, argument in arguments.items():
        leaves = jax.tree.leaves(argument, lambda leaf: isinstance(leaf, Traced))
        functions = [leaf for leaf in leaves if isinstance(leaf, Traced)]
        outlines = [function.program.outline() for function in functions]
        described[name] = {
            "data": _summaries([leaf for leaf in leaves if not isinstance(leaf, Traced)]),
            "values": _summaries(values.get(name), _PROBES * 16),
            "outline": _digest(repr([names for names, _ in outlines]).encode()),
            "numbers": _summaries(
                [[f.numbers for f in functions], [inner for _, inner in outlines]]
            ),
        }
    return {"points": points, "arguments": described}


def first_difference(saved: dict[str, Any], current: dict[str, Any]) -> str | None:
    for name, was in saved["arguments"].items():
        now = current["arguments"][name]
        comparable = was["outline"] == now["outline"]
        if not (
            _agree(was["data"], now["data"])
            and _agree(was["values"], now["values"], _FLIPS)
            and (not comparable or _agree(_sorted(was["numbers"]), _sorted(now["numbers"])))
        ):
            return name
    return None


def same_setting(name: str, was: Any, now: Any) -> bool:
    """Computed numbers may round differently in another JAX: a point's as its largest does."""
    if not all(isinstance(v, list) and v and all(type(x) is float for x in v) for v in (was, now)):
        return was == now
    floor = np.abs(was).max() if name == "start" else 0
    return len(was) == len(now) and np.allclose(was, now, 4e-7, 4e-7 * floor)


@jax.jit
def _projected(space: Any, points: Array) -> Array:
    return space._project(points)


@jax.jit
def _values(dynamics: Any, observe: Any, propagator: Any, points: Array) -> Any:
    space, count = dynamics.mover.space, len(points)
    shuffled = np.random.default_rng(1).permutation(count)
    tau, forces = dynamics.clock.taus.max(), dynamics.forces
    times = dynamics.clock.starts[-1] * (shuffled / (count - 1)).astype(tau.dtype)
    walker = Walker(
        points, points[shuffled], points[::-1], times, jnp.asarray(shuffled % 4 > 0), None
    )
    values: dict[str, Any] = {}
    for name, force in forces._asdict().items():
        if force is not None:
            # Walkers feel the gradient, which a custom rule can change alone.
            alone = Forces(**dict.fromkeys(forces._fields) | {name: force})
            push = alone.velocity(dynamics.mover, dynamics.mover.place(points.T), times.mean())
            values[name] = jax.vmap(force)(points, *[times] * (name == "drift")), push
    for name in "absorb", "reflect":
        if (region := getattr(dynamics, name)) is not None:
            values[name] = jax.vmap(region._level)(points)
    # An implicit surface's function is 0 at all its points, so look beside them.
    functions = [f for f in space._shape().values() if isinstance(f, Traced)]
    values["space"] = [jax.vmap(f)(0.9 * points + 0.1 * walker.x0) for f in functions]
    if propagator is not None:
        theta = jnp.minimum(dynamics.mover.scale * jnp.linspace(0.01, 6, count, dtype=tau.dtype), 3)
        local = space._isotropic or LocalModel(0.1 / tau)
        values["propagator"] = propagator(theta, tau, local)
    if dynamics.carry is not None:
        first = jax.vmap(dynamics.carry.first)(walker)
        carry = dynamics.fitted(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), first))
        carry = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), carry)
        later = jax.vmap(dynamics.carry.update)(replace(walker, carry=carry))
        # As if it went on changing at that rate, for any part of the walk.
        steps = jnp.round(
            (dynamics.clock.n_steps * len(dynamics.clock.taus) + 1.0) ** (shuffled / count)
        )
        walker = replace(walker, carry=jax.tree.map(partial(_extended, steps), carry, later))
        values["carry"] = first, later, jax.vmap(dynamics.carry.update)(walker)
    if observe is not None:
        values["observe"] = jax.vmap(observe)(walker)
    return values


def _extended(steps: Array, first: Array, second: Array) -> Array:
    if not jnp.issubdtype(first.dtype, jnp.number):
        return second
    return (first + (steps.T * (second - first).T).T).astype(first.dtype)


def _summaries(tree: Any, most: int = _SUMS) -> list[Any]:
    """Each array, or for a large one sums over its stretches, or of whole numbers a digest."""

    def summary(leaf: Any) -> Any:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = gathered(leaf).ravel()
        if array.dtype.kind not in "biufc":  # such as bfloat16
            array = array.astype(np.float32)
        if array.size <= most:
            return array
        if array.dtype.kind in "biu":
            return _digest(array.astype(np.int64).tobytes())
        # Uneven weights make the order of the entries count.
        stretches = np.array_split(array, _SUMS)
        weights = np.cos(np.arange(len(stretches[0])) ** 2.0)
        return np.array([np.nan_to_num(s) @ weights[: len(s)] for s in stretches], array.dtype)

    return [summary(leaf) for leaf in jax.tree.leaves(tree)]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _sorted(arrays: list[Any]) -> list[Any]:
    """In an order that does not depend on how a formula was arranged."""
    return sorted(arrays, key=lambda a: (0, 0.0) if isinstance(a, str) else (a.size, a.real.sum()))


def _agree(was: list[Any], now: list[Any], exceptions: int = 0) -> bool:
    def agree(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return str(a) == str(b)
        if a.shape != b.shape:
            return False
        if a.dtype.kind not in "fc":
            return (a != b).sum() <= exceptions
        sizes, limits = abs(a[np.isfinite(a)]), np.finfo(a.dtype)
        rounding = _ROUNDING * limits.eps
        floor = rounding * (np.median(sizes) if sizes.size else 0) + limits.tiny
        return (~np.isclose(b, a, rounding, floor, equal_nan=True)).sum() <= exceptions

    return len(was) == len(now) and all(map(agree, was, now))
