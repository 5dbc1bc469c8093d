"""The times at which forces that change are looked at, before any solve."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from spherejax.solve.assembly import Physics
from spherejax.solve.chunks import for_each
from spherejax.solve.task import Task
from spherejax.solve.time_grid import diffusivity_at, some_of, velocity_at

_EVEN_TIMES = 64
_MOST_GAPS = 32  # between records, that are sampled besides
_MOST_FORCES = 2**21  # points times spans, that are compared
_ALIKE = 4.0  # kT over the domain's radius: forces that nowhere differ by more share a sample
_WITHIN = 0.473  # where a span is sampled. A pulse such as sin(t)/t is 0/0 at its middle.


class Sample(NamedTuple):
    time: float
    duration: float  # the longest for which the forces of that time act; infinite if unknown


def fixed_times(task: Task) -> list[Sample]:
    """Evenly spaced times, and one within each of the shortest gaps between records."""
    if not task.physics.forces.depend_on_time:
        return [Sample(0.0, np.inf)]
    gaps = np.diff(task.times, prepend=0)
    return [Sample(time, np.inf) for time in _even_times(task.times[-1])] + [
        Sample(task.times[i] - _WITHIN * gaps[i], gaps[i]) for i in np.argsort(gaps)[:_MOST_GAPS]
    ]


def distinct_times(task: Task, middles: np.ndarray, knots: np.ndarray) -> list[Sample]:
    """One sample for each group of times whose forces are alike, the weakest forces first.

    `middles` are the flat coordinates of points all over the domain. The weak forces come first
    because their pilots are cheaper before the strong ones have refined the mesh.
    """
    # The knots come from few points, so a narrow well may change between two of them.
    edges = np.union1d(np.r_[knots, task.times[-1]], _even_times(task.times[-1]))
    durations = np.diff(edges)
    times = edges[:-1] + _WITHIN * durations
    count = 1 << (min(len(middles), _MOST_FORCES // len(times)) - 1).bit_length()
    radius = np.ptp(middles, axis=0).max() / 2
    forces = radius * for_each(_forces, (task.physics, some_of(middles, count)), times)
    left, samples = np.argsort(-np.linalg.norm(forces, axis=2).mean(1)), []
    while left.size:
        differs = (np.linalg.norm(forces[left] - forces[left[0]], axis=2) > _ALIKE).any(1)
        samples.append(Sample(times[left[0]], durations[left[~differs]].sum()))
        left = left[differs]
    return samples[::-1]


def _even_times(end: float) -> np.ndarray:
    return end * np.linspace(0, 0.999, _EVEN_TIMES)  # a drift may be singular at the very end


def _forces(shared: tuple[Physics, Array], time: Array) -> Array:
    """In kT per length, so a slow drift counts as strong where D is small."""
    physics, flats = shared

    def force(flat: Array) -> Array:
        factor = diffusivity_at(physics, flat)
        return 2 * velocity_at(physics, flat, time, factor) / factor

    return jax.vmap(force)(flats)
