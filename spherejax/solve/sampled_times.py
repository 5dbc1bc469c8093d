"""The times at which forces that change are looked at, before any solve."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from spherejax.solve.assembly import Physics
from spherejax.solve.chunks import for_each
from spherejax.solve.task import Task
from spherejax.solve.time_grid import some_of, velocity_at

_EVEN_TIMES, _GAPS, _POINTS = 64, 32, 256
# Two forces are alike if at each point they differ by less than the sum of these two.
_SHARE, _KT_PER_LENGTH = 0.25, 4.0


class Sample(NamedTuple):
    time: float
    duration: float  # for which the forces may be as they are then


def fixed_times(task: Task) -> list[Sample]:
    """Evenly spaced times, and one within each of the shortest gaps between records."""
    if not task.physics.forces.depend_on_time:
        return [Sample(0.0, np.inf)]
    even = task.times[-1] * np.linspace(0, 0.999, _EVEN_TIMES)  # a drift may be singular at the end
    gaps = np.diff(task.times, prepend=0)
    return [Sample(time, np.inf) for time in even] + [
        Sample(task.times[i] - gaps[i] / 2, gaps[i]) for i in np.argsort(gaps)[:_GAPS]
    ]


def distinct_times(physics: Physics, middles: np.ndarray, edges: np.ndarray) -> list[Sample]:
    """A time for each unlike field of force that the walkers pass through, weakest first.

    The forces change little between successive `edges`. `middles` are the flat coordinates of
    points all over the domain.
    """
    times, durations = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    length = np.ptp(middles, axis=0).max() / 2
    forces = length * for_each(_forces, (physics, some_of(middles, _POINTS)), times)
    sizes = np.linalg.norm(forces, axis=2)
    left, samples = np.argsort(-sizes.mean(1)), []
    while left.size:
        gaps = np.linalg.norm(forces[left] - forces[left[0]], axis=2)
        differs = (gaps > _SHARE * sizes[left[0]] + _KT_PER_LENGTH).any(1)
        samples.append(Sample(times[left[0]], durations[left[~differs]].sum()))
        left = left[differs]
    return samples[::-1]


def _forces(shared: tuple[Physics, Array], time: Array) -> Array:
    """In kT per length, so a slow drift counts as strong where D is small."""
    physics, flats = shared
    forces = physics.forces

    def force(flat: Array) -> Array:
        x = physics.domain.chart.point(flat)
        factor = 1.0 if forces.diffusivity is None else forces.diffusivity(x)
        return 2 * velocity_at(forces, x, time, factor) / factor

    return jax.vmap(force)(flats)
