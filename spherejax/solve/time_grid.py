"""Where time steps should end, from a scan of the forces in time.

The two degrees of a solution could both step over a short pulse, and agree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.integrate import cumulative_trapezoid

from spherejax.solve import simplex
from spherejax.solve.assembly import Physics
from spherejax.solve.chunks import for_each, numpy_for
from spherejax.solve.stepping import GAUSS, Steps
from spherejax.solve.vectors import norm

MOST_STEPS = 4096
_TIMES, _POINTS, _PROJECTIONS = 2**16, 48, 4
CHECKED_POINTS = 12  # at which given steps are checked
_WITHIN_A_STEP = 256  # the times at which given steps are checked
_VARIATION = 0.25  # how far the change of the forces within a step may carry a walker, in spreads


class _Probes(NamedTuple):
    """Points at which velocities are measured, in units of how far walkers spread if D ≥ 1."""

    physics: Physics
    flats: Any
    radius: Any  # of the domain, which no spread exceeds
    end: Any

    @classmethod
    def of(cls, physics: Physics, middles: Any, count: int, end: Any) -> "_Probes":
        xp = numpy_for(middles)
        radius = xp.ptp(middles, axis=0).max() / 2
        radius = xp.where(radius > 0, radius, np.inf)  # a tiny domain may have only one point
        return cls(physics, some_of(middles, count), radius, end)


def knots_for(
    physics: Physics, middles: np.ndarray, times: np.ndarray, tolerance: float, count: int = _POINTS
) -> np.ndarray:
    """`middles` are the flat coordinates of points all over the domain, and `count` are scanned."""
    probes = _Probes.of(physics, middles, count, times[-1])
    scan, velocities = _scanned(probes, times, 1e-3 * tolerance)
    travel = cumulative_trapezoid(velocities, scan, axis=0, initial=0)

    def is_short_enough(i: int, j: int) -> bool:
        duration, span = scan[j] - scan[i], slice(i, j + 1)
        mean = (travel[j] - travel[i]) / duration
        nodes = scan[i] + duration * GAUSS
        by_gauss = [np.interp(nodes, scan[span], each).mean() for each in velocities[span].T]
        variation = np.trapezoid(np.linalg.norm(velocities[span] - mean, axis=1), scan[span])
        # A strong force that changes slowly only shifts an equilibrium, which needs fewer steps.
        scale = max(1, 0.1 * duration * np.linalg.norm(mean))
        is_integrated = duration * np.linalg.norm(by_gauss - mean) <= 0.05 * tolerance * scale
        return bool(is_integrated and variation <= _VARIATION * scale)

    ends, last = [0], len(scan) - 1
    while ends[-1] < last:
        good, bad = ends[-1] + 1, last + 1
        while bad - good > 1:
            trial = min(2 * good - ends[-1], (good + bad) // 2)
            good, bad = (trial, bad) if is_short_enough(ends[-1], trial) else (good, trial)
        ends.append(good)
        if len(ends) > MOST_STEPS:
            raise ValueError(
                f"the forces change so often that they need over {MOST_STEPS:,} time steps: solve "
                "for a shorter tau, or use walkers, with sj.simulate"
            )
    return scan[ends[1:-1]]


def some_of(middles: Any, count: int) -> Any:
    return middles[np.linspace(0, len(middles) - 1, count).astype(int)]


def _scanned(
    probes: _Probes, times: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times that crowd round each jump of the forces, and the velocities then."""
    edges = np.r_[0, times]
    by_record = np.interp(np.linspace(0, len(times), _TIMES // 8), np.arange(len(edges)), edges)
    new = np.union1d(by_record, np.linspace(0, times[-1], _TIMES))
    new[-1] *= 1 - 1e-12  # a drift may be singular at the end, as that of a bridge is
    scan, velocities = np.zeros(0), np.zeros((0, _PROJECTIONS))
    for _ in range(6):
        found = for_each(_velocities, probes, new)
        if not np.isfinite(found).all():
            when = new[~np.isfinite(found).all(1)][0]
            raise ValueError(f"potential or drift gives NaN or infinity at the time {when:g}")
        scan, order = np.unique(np.r_[scan, new], return_index=True)
        velocities = np.r_[velocities, found][order]
        doubts = np.linalg.norm(np.diff(velocities, axis=0), axis=1) * np.diff(scan)
        worst = np.argsort(-doubts)[:512]
        if not (worst := worst[doubts[worst] > negligible]).size:
            break
        new = np.linspace(scan[worst], scan[worst + 1], 17)[1:-1].ravel()
    return scan, velocities


def _velocities(probes: _Probes, time: Array) -> Array:
    """A few random sums of the velocities at the points, whose size is that of a typical one."""
    physics, flats, radius, end = probes

    def velocity(flat: Array) -> Array:
        # Over a tiny spread, a steady drift at one point would drown a pulse at all the others.
        factor = jnp.maximum(diffusivity_at(physics, flat), 1)
        return velocity_at(physics, flat, time, factor) / jnp.minimum((factor * end) ** 0.5, radius)

    found = jax.vmap(velocity)(flats).ravel()
    mixing = np.random.default_rng(0).normal(size=(_PROJECTIONS, found.size))
    return jnp.matmul(mixing, found) / np.sqrt(_PROJECTIONS * len(flats))


def velocity_at(physics: Physics, flat: Array, time: Array, diffusivity: Array) -> Array:
    forces, x = physics.forces, physics.domain.chart.point(flat)
    total = jnp.zeros_like(x) if forces.drift is None else forces.drift(x, time)
    if forces.potential is None:
        return total
    return total - diffusivity * jax.grad(forces.potential_at)(x, time) / 2


def diffusivity_at(physics: Physics, flat: Array) -> Array:
    given = physics.forces.diffusivity
    return jnp.ones(()) if given is None else given(physics.domain.chart.point(flat)).astype(float)


def missed_by(steps: Steps, physics: Physics, middles: Any, end: Any) -> Any:
    """The most that any step misses of the forces' integral, as a pulse that has moved makes it."""
    xp = numpy_for(steps, physics, middles, end)
    probes = _Probes.of(physics, middles, CHECKED_POINTS, end)
    edges = xp.concatenate([xp.zeros(1), xp.minimum(steps.knots, end)])
    if xp is np:
        edges = np.unique(edges)
    spans = edges[:-1], xp.diff(edges)
    return for_each(_missed, probes, spans).max() if len(edges) > 1 else 0.0


def _missed(probes: _Probes, span: tuple[Array, Array]) -> Array:
    probes, (start, duration) = lax.stop_gradient((probes, span))
    nodes, weights = simplex.quadrature(1, _WITHIN_A_STEP)
    times = start + duration * np.r_[GAUSS, nodes[:, 0]]
    velocities = jax.vmap(_velocities, (None, 0))(probes, times)
    mean = weights @ velocities[2:]
    missed = duration * norm(velocities[:2].mean(0) - mean)
    return jnp.where(duration > 0, missed / jnp.maximum(1, 0.1 * duration * norm(mean)), 0)
