"""The arguments of `simulate`, checked and made ready for the driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    is_traced,
    require_non_negative,
)
from spherejax._core.functions import as_function, result_like
from spherejax._core.threefry import cipher_key
from spherejax.distribution.radial import choose, normalisable
from spherejax.propagators import exact
from spherejax.propagators._domain import check_tau, is_built_in, valid_tau
from spherejax.spaces.base import ConstantCurvature, Space
from spherejax.spaces.mesh import Mesh
from spherejax.walk import diagnostics
from spherejax.walk.driver import Outcome, Plan, drive
from spherejax.walk.layout import Layout, choose_devices, default_block_size, platform_of
from spherejax.walk.movers import default_propagator, mover_for, tabulate
from spherejax.walk.regions import as_region
from spherejax.walk.step import Dynamics, State


@dataclass(frozen=True)
class Job:
    key: Array  # two words
    x0: Any
    tau: Any
    n_steps: int
    n_walkers: int
    every: int
    keep: str
    dynamics: Dynamics
    observe: Any
    devices: tuple[Any, ...]
    largest_block: int

    def run(self, walkers: range, steps: range, every: int, state: State | None = None) -> Outcome:
        """Take these walkers through these steps, from x0 or from where they were left."""
        layout = Layout.of(walkers.stop - walkers.start, self.devices, self.largest_block)
        recording = self.observe is not None or self.keep == "paths"
        resumable = len(steps) < self.n_steps
        plan = Plan(layout, len(steps), every if recording else len(steps), self.keep, resumable)
        start = self.x0 if state is None else state
        if state is None and self.x0.ndim == 2 and layout.n_walkers < self.n_walkers:
            start = self.x0[walkers.start : walkers.stop]
        inputs = self.dynamics, self.observe, self.key, start
        dynamics, observe, key, start = _brought_to(self.devices, inputs)
        shards = layout.shard_table(walkers.start)
        return drive(plan, dynamics, observe, key, shards, np.uint32(steps.start), start)


def prepare(
    key: Array,
    x0: Numbers,
    tau: Numbers,
    n_steps: int,
    *,
    space: Space,
    propagator: Any = None,
    n_walkers: int | None = None,
    observe: Any = None,
    every: int = 1,
    carry: Any = None,
    keep: str = "final",
    potential: Any = None,
    drift: Any = None,
    absorb: Any = None,
    reflect: Any = None,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
) -> Job:
    if not isinstance(space, Space):
        raise TypeError(f"space must be a space such as sj.Sphere(2), got {space!r}")
    key, placed = as_key(key), x0
    x0, tau = as_floats(x0=x0, tau=tau)
    n_steps, every = as_count("n_steps", n_steps, 1, 2**31 - 1), as_count("every", every)
    if n_steps % every:
        raise ValueError(f"every must divide n_steps = {n_steps}, got {every}")
    if keep not in ("final", "paths", "none"):
        raise ValueError(f'keep must be "final", "paths" or "none", got {keep!r}')
    n_walkers = _count_walkers(space, x0, n_walkers)
    if tau.ndim:
        raise ValueError(f"tau is the total time, one number, but its shape is {tau.shape}")
    require_non_negative(tau=tau)
    propagator = choose(propagator, default_propagator(space))
    isotropic = space if isinstance(space, ConstantCurvature) else None
    if isotropic is None and is_built_in(propagator, exact):
        raise ValueError(f"{space} has no closed-form kernel, so no exact propagator: leave it out")
    if isotropic is not None and not is_traced(tau):
        check_tau(np.asarray(tau) / n_steps, isotropic, zero=True, name="tau / n_steps")

    observe = None if observe is None else as_function("observe", observe)
    acting: tuple[Any, ...] = (
        _field("potential", potential, (), x0),
        _field("drift", drift, (space._tangent_width,), x0, tau),
        *(
            None if region is None else as_region(name, region)._checked(name, space)
            for name, region in (("absorb", absorb), ("reflect", reflect))
        ),
        *_carry(carry),
    )
    rows = {"none": 0, "final": 1, "paths": n_steps // every + 2}[keep]
    n_bytes = float(n_walkers) * rows * (x0.shape[-1] + 1) * x0.dtype.itemsize
    diagnostics.check_memory(n_bytes, keep, choose_devices(devices, placed))

    words, table, step_tau, sample = _set_up(
        key, tau, np.asarray(n_steps, tau.dtype), isotropic, propagator
    )
    normalisable(sample, propagator, tau)
    dynamics = Dynamics(mover_for(space, propagator, table, step_tau), *acting)
    diagnostics.check_before(dynamics, x0, tau, n_steps)
    chosen = choose_devices(devices, placed, dynamics, observe, words)
    if block_size is None:
        # Every walker of a block waits for the one that crosses most faces or bounces most.
        ragged = isinstance(space, Mesh) or reflect is not None
        block_size = default_block_size(platform_of(chosen), 16 if ragged else space._width)
    largest = as_count("block_size", block_size, 1, 2**24)
    return Job(words, x0, tau, n_steps, n_walkers, every, keep, dynamics, observe, chosen, largest)


def _count_walkers(space: Space, x0: Any, n_walkers: int | None) -> int:
    space._check_shape("x0", x0)
    if x0.ndim > 2 or x0.size == 0:
        raise ValueError(f"x0 must be one point or one row a walker, but its shape is {x0.shape}")
    rows = len(x0) if x0.ndim == 2 else 1
    count = rows if n_walkers is None else as_count("n_walkers", n_walkers, 1, 2**42)
    if x0.ndim == 2 and count != rows:
        raise ValueError(
            f"n_walkers is {count} but x0 has {rows} rows: give one point, or no count"
        )
    space._check_points("x0", x0)
    return count


def _field(name: str, function: Any, shape: tuple[int, ...], x0: Any, *more: Any) -> Any:
    """A user's function of one point, checked to return this shape."""
    if function is None:
        return None
    function = as_function(name, function)
    point = jax.ShapeDtypeStruct(x0.shape[-1:], x0.dtype)
    result = result_like(function, point, *more)
    if result.shape != shape:
        raise ValueError(
            f"{name} must return shape {shape} for one point, got shape {result.shape}"
        )
    return function


def _carry(carry: Any) -> tuple[Any, Callable[..., Any] | None]:
    if carry is None:
        return None, None
    if not isinstance(carry, tuple | list) or len(carry) != 2:
        raise TypeError(f"carry must be a pair (init, update), with update(walker), got {carry!r}")
    init, update = carry
    if isinstance(init, list) and all(isinstance(item, int | float) for item in init):
        init = np.array(init)
    init = as_function("carry's init", init) if callable(init) else init
    return init, as_function("carry's update", update)


@jax.jit
def _set_up(
    key: Array, tau: Array, n_steps: Array, space: ConstantCurvature | None, propagator: Any
) -> tuple[Array, ...]:
    """The key's words, the table of lengths, the τ of a step, and one length as a check."""
    step_tau = tau / n_steps
    valid = (step_tau > 0) & (step_tau < jnp.inf) if space is None else valid_tau(step_tau, space)
    table = tabulate(space, propagator, jnp.where(valid, step_tau, 1))
    scale = jnp.where(valid, 1, jnp.where(tau == 0, tau, jnp.nan))
    return cipher_key(key), table * scale, step_tau * scale, table[0].real


def _brought_to(devices: tuple[Any, ...], tree: Any) -> Any:
    """Free concrete arrays from devices that they are tied to, if the walk is to run elsewhere."""

    def freed(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        return np.asarray(leaf) if tied and devices and leaf.devices() != set(devices) else leaf

    return jax.tree.map(freed, tree)
