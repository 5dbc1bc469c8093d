"""A walk that is ready to run, whole or a piece at a time."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax._core.checks import (
    is_traced,
    on_host,
)
from spherejax._core.files import as_json
from spherejax.propagators.choice import name_of
from spherejax.walk.checks import diagnostics
from spherejax.walk.machinery.driver import Outcome, Plan, drive
from spherejax.walk.machinery.layout import Layout
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.step import Dynamics, State
from spherejax.walk.physics.walker import Containers


@dataclass(frozen=True)
class Job:
    key: Array  # two words
    x0: Any
    tau: Any
    n_steps: int  # through all the intervals
    n_walkers: int
    every: int
    keep: str
    dynamics: Dynamics
    observe: Any
    devices: tuple[Any, ...]
    largest_block: int
    propagator: Any
    containers: Containers
    shape: tuple[int, ...]  # of the walkers, as the user sees them
    tolerance: float | None  # if the steps were chosen for it

    def settings(self) -> dict[str, Any]:
        """What was asked for, as JSON. What is traced is None."""
        dynamics = self.dynamics
        physics = self.propagator, dynamics.forces, dynamics.absorb, dynamics.reflect
        problem = Problem(dynamics.diffusion.space, self.x0, self.tau, *physics)
        return settings_of(problem, self.n_walkers, self.keep) | {
            "tolerance": self.tolerance,
            "steps": self.n_steps // self.tau.size,
            "every": self.every,
            "observe": self.observe is not None,
            "carry": dynamics.carry is not None,
        }

    def check(self, outcome: Outcome) -> None:
        space, forces = self.dynamics.diffusion.space, self.dynamics.forces
        diagnostics.check_after(outcome.lost, space, forces, self.tau)

    def run(self, walkers: range, steps: range, every: int, state: State | None = None) -> Outcome:
        """Take these walkers through these steps, from x0 or from where they were left."""
        layout = Layout.of(walkers.stop - walkers.start, self.devices, self.largest_block)
        recording = self.observe is not None or self.keep == "paths"
        resumable = len(steps) < self.n_steps
        every = every if recording else len(steps)
        # Only a loop of known length can be differentiated.
        each_step = every == 1 and len(steps) > 1 and self.dynamics.absorb is None
        fixed = is_traced(self.dynamics, self.x0, self.observe) or each_step
        plan = Plan(layout, len(steps) // every, every if fixed else None, self.keep, resumable)
        start = self.x0 if state is None else state
        if state is None and self.x0.ndim == 2 and layout.n_walkers < self.n_walkers:
            start = self.x0[walkers.start : walkers.stop]
        inputs = self.dynamics, self.observe, self.key, start
        dynamics, observe, key, start = brought_to(self.devices, inputs)
        shards = layout.shard_table(walkers.start)
        counts = np.array([steps.start, every], np.uint32)
        return drive(plan, dynamics, observe, key, shards, counts, start)


def settings_of(problem: Problem, n_walkers: int, keep: str) -> dict[str, Any]:
    tau, start = on_host(problem.tau), on_host(problem.x0) if problem.x0.ndim == 1 else None
    acting = problem.forces._asdict() | {"absorb": problem.absorb, "reflect": problem.reflect}
    return {
        "space": problem.space._name,
        "dim": problem.space.dim,
        "float64": bool(problem.tau.dtype == np.float64),
        "tau": as_json(tau),
        "walkers": n_walkers,
        "start": as_json(start),
        "propagator": name_of(problem.propagator) or "own",
        "keep": keep,
    } | {name: part is not None for name, part in acting.items()}


def brought_to(devices: tuple[Any, ...], tree: Any) -> Any:
    """Free concrete arrays from devices that they are tied to, if the walk is to run elsewhere."""

    def freed(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        return np.asarray(leaf) if tied and devices and leaf.devices() != set(devices) else leaf

    return jax.tree.map(freed, tree)
