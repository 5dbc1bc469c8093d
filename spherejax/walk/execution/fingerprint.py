"""Whether a checkpoint is of this walk, judged by values so that it survives an upgrade of JAX.

Each of the user's functions is evaluated at points that the checkpoint keeps. A change that is too
narrow for those points still shows in the numbers that the function reads, if its operations are
the same. The names and the order of what `describe` returns are part of the checkpoint's format.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.carried import Field, readers_in, values_at
from spherejax._core.functions import Traced
from spherejax.problem.forces import Forces
from spherejax.problem.problem import Problem
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.cap_index.caps import without_index
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import LocalModel
from spherejax.walk.definition import Walk
from spherejax.walk.execution.layout import gathered
from spherejax.walk.steppers.carried import Processes, applied
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.walker import Carry, Walker

_PROBES, _MOST_COORDINATES = 2048, 2**15
_SUMS = 4096  # a larger array is summarised by this many sums
_ROUNDING = 64  # units in the last place
_FLIPS = 2  # the probes that rounding may carry across a jump in a function


class Fingerprint(NamedTuple):
    """All that a checkpoint depends on, in either loop."""

    settings: dict[str, Any]
    key: Array
    walk: Walk
    clock: Clock
    carry: Carry | None
    observe: Traced | None

    def probe_points(self) -> np.ndarray:
        """Points at every distance from the starts, from a step's length to beyond the walk's."""
        space, random = self.walk.space, np.random.default_rng(0)
        starts = np.atleast_2d(gathered(self.walk.x0))
        count = min(_PROBES, _MOST_COORDINATES // starts.shape[1])
        total, n_steps = float(np.max(self.walk.tau) or 1), int(self.clock.total_steps)
        near, far = (total / n_steps) ** 0.5, 10 * total**0.5
        scales = np.r_[np.geomspace(near / 10, far, count // 2), np.full(count // 2, far / 5)]
        if np.isfinite(space.max_distance):
            scales[-count // 4 :] = 10 * space.max_distance
        centres = starts[random.integers(len(starts), size=count)]
        scattered = centres + scales[:, None] * random.normal(size=centres.shape)
        points = np.asarray(_projected(space, scattered.astype(starts.dtype)))
        return np.where(np.isfinite(points).all(1, keepdims=True), points, centres)

    def describe(self, points: np.ndarray) -> dict[str, Any]:
        """For each argument that is more than a setting, arrays that change if it does."""
        problem, propagator = self.walk.problem, self.walk.law.propagator
        own = None if name_of(propagator) else propagator
        arguments = {
            "key": self.key,
            "x0": self.walk.x0,
            "space": problem.space._defining_data(),
            "propagator": own,
            **problem.forces.functions,
            "absorb": without_index(problem.absorb),
            "reflect": without_index(problem.reflect),
            "carry": self.carry or problem.carry,
            "observe": self.observe,
        }
        if problem.forces.tensor is not None:  # unlike its axes, its matrix has no arbitrary signs
            arguments["diffusivity"] = problem.forces.tensor.times(np.eye(3, dtype=points.dtype))
        if problem.decay is not None:
            arguments["decay"] = problem.decay
        values = _values(problem, self.clock, self.carry, self.observe, own, points)
        described = {}
        for name, argument in arguments.items():
            leaves = jax.tree.leaves(argument, lambda leaf: isinstance(leaf, Traced))
            functions = [leaf for leaf in leaves if isinstance(leaf, Traced)]
            outlines = [function.program.outline() for function in functions]
            numbers = [f.numbers for f in functions], [inner for _, inner in outlines]
            described[name] = {
                "data": _summaries([leaf for leaf in leaves if not isinstance(leaf, Traced)]),
                "values": _summaries(values.get(name), _PROBES * 16),
                "outline": _digest(repr([names for names, _ in outlines]).encode()),
                "numbers": _summaries(numbers),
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
    """Another JAX may round a computed number differently, and a point relative to its size."""
    if not all(isinstance(v, list) and v and all(type(x) is float for x in v) for v in (was, now)):
        return was == now
    floor = np.abs(was).max() if name == "start" else 0
    return len(was) == len(now) and np.allclose(was, now, 4e-7, 4e-7 * floor)


@jax.jit
def _projected(space: Space, points: Array) -> Array:
    return space._project(points)


@jax.jit
def _values(
    problem: Problem,
    clock: Clock,
    carry: Carry | None,
    observe: Traced | None,
    propagator: Propagator | None,
    points: Array,
) -> dict[str, Any]:
    """The values of the user's functions at the points, by the name of the argument."""
    space, count, tau = problem.space, len(points), clock.longest
    geometry, shuffled = space._geometry(jnp.sqrt(tau)), np.random.default_rng(1).permutation(count)
    times = clock.starts[-1] * (shuffled / (count - 1)).astype(tau.dtype)
    alive = jnp.asarray(shuffled % 4 > 0)
    walker = Walker(points, points[shuffled], points[::-1], times, alive, None)
    values: dict[str, Any] = {}
    noise = Noise.of(jnp.zeros(2, jnp.uint32), count, jnp.zeros((), jnp.uint32), tau.dtype)

    def of_walkers(function: Traced, walker: Walker) -> Any:
        found = applied(function, _transposed(walker, 0, -1), noise, tau)
        return _transposed(found, -1, 0)

    if carry is not None:
        first = of_walkers(carry.first, walker)
        cast = _transposed(carry.cast(_transposed(first, 0, -1)), -1, 0)
        second = of_walkers(carry.update, replace(walker, carry=cast))
        steps = jnp.round((clock.total_steps + 1.0) ** (shuffled / count))
        walker = replace(walker, carry=jax.tree.map(partial(_extrapolated, steps), cast, second))
        values["carry"] = first, second, of_walkers(carry.update, walker)
    elif isinstance(own := problem.carry, Processes):
        first = own.first(geometry, geometry.position_of(points.T), noise)
        walker = replace(walker, carry=_transposed(own.in_state(first, shuffled), -1, 0))
    problem = problem.given(_transposed(walker.carry, 0, -1))

    def at_points(function: Field) -> Array:
        found = values_at(function, *(points.T, times)[: function.n_arguments])
        return jnp.moveaxis(found, -1, 0)

    for name, force in problem.forces.given.items():
        # Walkers feel the gradient, and a custom derivative rule can change it alone.
        alone = Forces._make(force if field == name else None for field in Forces._fields)
        velocity = alone.velocity(geometry, geometry.position_of(points.T), times.mean())
        values[name] = at_points(force), velocity
    for name, region in ("absorb", problem.absorb), ("reflect", problem.reflect):
        values[name] = region and jax.vmap(region._function_values)(points)
    if rates := readers_in(problem.absorb):
        values["absorb"] = values["absorb"], at_points(rates[0])
    values["decay"] = problem.decay and at_points(problem.decay)
    # An implicit surface's function is 0 at all its points, so it is evaluated beside them.
    functions = [f for f in space._defining_data().values() if isinstance(f, Traced)]
    values["space"] = [jax.vmap(f)(0.9 * points + 0.1 * walker.x0) for f in functions]
    if propagator is not None:
        theta = jnp.minimum(geometry.scale * jnp.linspace(0.01, 6, count, dtype=tau.dtype), 3)
        model = space if isinstance(space, ConstantCurvature) else LocalModel(0.1 / tau)
        values["propagator"] = propagator(theta, tau, model)
    values["observe"] = observe and of_walkers(observe, walker)
    return values


def _transposed(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, destination), tree)


def _extrapolated(steps: Array, first: Array, second: Array) -> Array:
    """A carry after so many steps, if it went on changing as it did in the first."""
    if not jnp.issubdtype(first.dtype, jnp.number):
        return second
    return (first + (steps.T * (second - first).T).T).astype(first.dtype)


def _summaries(tree: Any, most: int = _SUMS) -> list[Any]:
    """The arrays of a tree. A large one becomes partial sums, or a digest if it holds integers."""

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
    """Put arrays in an order that does not depend on how a formula was arranged."""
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
