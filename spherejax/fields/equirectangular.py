"""The heat kernel as a matrix on a grid of latitudes and evenly spaced longitudes.

The entry for two cells is the kernel at their distance times the source cell's weight, so none is
negative. Between two rows the matrix is a circular convolution, which an FFT applies. A narrow
kernel joins few rows and a wide one has few Fourier modes, so every τ costs about the same.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev as series

from spherejax._core.series import chebyshev
from spherejax._core.vectors import with_derivatives_of
from spherejax._xla.elementary import is_single
from spherejax._xla.platforms import by_platform, in_batches
from spherejax._xla.settings import with_own_settings
from spherejax.fields.latitudes import gaussian_rule, sine_moments, uneven_areas
from spherejax.propagators import exact
from spherejax.spaces.sphere import Sphere

_NARROWEST = 0.7  # √τ in pixels, below which samples of the kernel no longer have its variance
_PLAN_SPAN = 3  # the ratio of the widest √τ that one plan serves to the narrowest
_ENTRIES_AT_ONCE = 2**26  # on an accelerator
_BALANCING_ROUNDS = 50  # each at least halves the error


class Grid(NamedTuple):
    rows: int
    columns: int
    poles: bool = False  # whether the first and last rows lie on the poles
    uneven: tuple[float, ...] = ()  # the colatitudes, unless they are evenly spaced
    absent: tuple[int, int] = (0, 0)  # how many of the first and the last rows the data lack

    @property
    def intervals(self) -> float:
        """π divided by the widest spacing of the rows."""
        return math.pi / np.diff(self.uneven).max() if self.uneven else self.rows - self.poles

    @property
    def colatitudes(self) -> np.ndarray:
        if self.uneven:
            return np.array(self.uneven)
        return (np.arange(self.rows) + (0 if self.poles else 0.5)) * np.pi / self.intervals

    @property
    def is_gaussian(self) -> bool:
        return bool(self.uneven) and np.array_equal(self.uneven, gaussian_rule(self.rows)[0])

    @property
    def is_symmetric(self) -> bool:
        """Whether the southern rows mirror the northern ones."""
        return bool(abs(self.colatitudes + self.colatitudes[::-1] - np.pi).max() < 1e-12)

    @property
    def row_areas(self) -> np.ndarray:
        """The quadrature weight of each row. They sum to 4π.

        On evenly spaced rows they are those of Fejér's first rule, or of the Clenshaw-Curtis rule
        if rows lie on the poles.
        """
        if self.uneven:
            return uneven_areas(self.uneven)
        shifted = sine_moments(self.rows) * np.exp(1j * np.arange(self.rows) * self.colatitudes[0])
        areas = 4 * np.pi * np.fft.irfft(shifted, 2 * (self.rows - self.poles))[: self.rows]
        areas[[0, -1]] /= 1 + self.poles
        return areas

    @property
    def shortest_time(self) -> float:
        """The smallest τ that `diffuse` takes: a width of 0.7 pixels.

        A pixel counts as at most two rows wide, so that a grid of few columns keeps its rows apart.
        """
        pixel = math.pi / self.intervals * min(max(2 * self.intervals / self.columns, 1), 2)
        return (_NARROWEST * pixel) ** 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def diffuse(grid: Grid, image: Array, tau: Array) -> Array:
    """Apply the matrix to an image of shape (rows, channels, columns)."""
    return _diffuse(grid, image, tau)


@partial(diffuse.defjvp, symbolic_zeros=True)
@with_own_settings
def _diffuse_jvp(grid: Grid, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (image, tau), (d_image, d_tau) = primals, tangents
    if isinstance(d_tau, SymbolicZero):
        value, change = diffuse(grid, image, tau), jnp.zeros_like(image)
    else:
        # τ is a scalar, so one forward pass gives its gradient too, and compiles much faster.
        value, rate = jax.jvp(partial(_diffuse, grid, image), (tau,), (jnp.ones_like(tau),))
        change = rate * d_tau
    if not isinstance(d_image, SymbolicZero):
        change += jax.jvp(lambda pixels: _diffuse(grid, pixels, tau), (image,), (d_image,))[1]
    return value, change


def _diffuse(grid: Grid, image: Array, tau: Array) -> Array:
    # Beyond `cutoff` widths, the kernel and its spectrum are below 5e-8 of their peaks in float32,
    # and 3e-11 in float64.
    cutoff, terms = (5.8, 20) if is_single(image) else (7.0, 32)
    kernel = _Kernel.at(tau, cutoff, terms)
    plans = _plans(grid, cutoff)
    index = (tau > np.array([plan.longest for plan in plans[:-1]], tau.dtype)).sum()
    branches = [partial(_convolve, plan, grid) for plan in plans]
    return jnp.fft.irfft(lax.switch(index, branches, kernel, jnp.fft.rfft(image)), grid.columns)


class _Kernel(NamedTuple):
    """The kernel as a Chebyshev series in the haversine sin²(θ/2), from 0 to `end`."""

    coefficients: Array
    end: Array

    @classmethod
    def at(cls, tau: Array, cutoff: float, terms: int) -> "_Kernel":
        nodes = series.chebpts1(terms)
        to_series = np.linalg.inv(series.chebvander(nodes, terms - 1)).astype(tau.dtype)
        sine = lax.stop_gradient(jnp.sin(jnp.minimum(cutoff * jnp.sqrt(tau), math.pi) / 2))
        theta = 2 * jnp.arcsin(sine * np.sqrt((nodes + 1) / 2).astype(tau.dtype))
        return cls((to_series * jnp.exp(exact(theta, tau, Sphere(2)))).sum(-1), sine**2)

    def __call__(self, haversine: Array) -> Array:
        value = chebyshev(self.coefficients, jnp.minimum(haversine * (2 / self.end), 2) - 1)
        inside = jnp.minimum(haversine, 1) <= self.end  # rounding can overshoot the antipode
        return jnp.where(inside & (value > 0), value, 0)


class _Plan(NamedTuple):
    """Static array sizes for a range of τ. A traced τ picks its plan with `lax.switch`."""

    longest: float  # the largest τ of the range
    window: int  # the number of source rows that contribute to one row
    samples: int  # the number of longitudes at which the kernel is sampled


def _plans(grid: Grid, cutoff: float) -> list[_Plan]:
    """Plans for ever wider kernels, up to one whose window holds every row."""
    plans: list[_Plan] = []
    rows, columns, narrowest = grid.rows, grid.columns, math.sqrt(grid.shortest_time)
    # Up to this width the kernel has every mode that a row of square pixels holds.
    widest = cutoff / grid.intervals
    while not plans or plans[-1].window < rows:
        widest *= _PLAN_SPAN
        window = 2 * _rows_within(grid, cutoff * widest) + 1
        samples = _fast_length(2 * cutoff / narrowest + 2)
        plans.append(_Plan(widest**2, min(window, rows), min(samples, columns)))
        narrowest = widest
    return plans


def _rows_within(grid: Grid, angle: float) -> int:
    """The most rows that lie within this angle on one side of a row."""
    if not grid.uneven:
        return math.ceil(angle * grid.rows / math.pi)
    theta = grid.colatitudes
    return int((np.searchsorted(theta, theta + angle) - np.arange(grid.rows)).max())


def _fast_length(least: float) -> int:
    """The next length for which an FFT is quick."""
    return min(odd << max(math.ceil(math.log2(least / odd)), 0) for odd in (1, 3, 5, 9))


def _convolve(plan: _Plan, grid: Grid, kernel: _Kernel, spectrum: Array) -> Array:
    """Map the Fourier coefficients of the rows to those of the smoothed rows."""
    rows, channels, all_modes = spectrum.shape
    dtype, modes = kernel.end.dtype, plan.samples // 2 + 1
    # If the grid is symmetric, the kernel of a northern row also serves the flipped image.
    north = np.arange((rows + 1) // 2 if grid.is_symmetric else rows, dtype=np.int32)
    starts = np.clip(north - plan.window // 2, 0, rows - plan.window)
    between = partial(_between_rows, plan, grid, kernel)

    def for_each_row(function: Callable[[Array, Array], Array]) -> Array:
        one, pairs = jax.checkpoint(lambda pair: function(*pair)), (north, starts)
        size = max(_ENTRIES_AT_ONCE // (plan.window * plan.samples * channels), 1)
        return by_platform(
            cpu=lambda: lax.map(one, pairs),
            other=lambda: in_batches(jax.vmap(one), pairs, size, size),
        )

    areas = grid.row_areas.astype(dtype)
    means = for_each_row(lambda row, start: between(row, start).mean(-1))
    scales = _balance(means, starts, areas)
    weighted = spectrum[..., :modes] * (scales * areas / plan.samples)[:, None, None]
    parts = jnp.concatenate([weighted.real, weighted.imag], 1)
    both = jnp.concatenate([parts, parts[::-1]], 1) if grid.is_symmetric else parts

    def smooth_row(row: Array, start: Array) -> Array:
        gains = jnp.fft.rfft(between(row, start)).real
        return _weighted_sum(gains, both, start)

    sums = for_each_row(smooth_row)
    parts = _join(sums[:, : 2 * channels], sums[:, -2 * channels :], rows) * scales[:, None, None]
    smoothed = lax.complex(parts[:, :channels], parts[:, channels:])
    return jnp.pad(smoothed, ((0, 0), (0, 0), (0, all_modes - modes)))


def _weighted_sum(gains: Array, sources: Array, start: Array) -> Array:
    """Σⱼ gains[j]·sources[start + j]."""
    plain = (gains[:, None] * lax.dynamic_slice_in_dim(sources, start, len(gains))).sum(0)
    # On a CPU, a loop that reads the rows in place is several times faster. Its transpose is not,
    # so derivatives come from the plain sum.
    gains, sources = lax.stop_gradient((gains, sources))
    row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def add(j: Array, total: Array) -> Array:
        return total + row(gains, j) * row(sources, start + j)

    looped = by_platform(
        cpu=lambda: lax.fori_loop(0, len(gains), add, jnp.zeros_like(sources[0]), unroll=4),
        other=lambda: lax.stop_gradient(plain),
    )
    return with_derivatives_of(looped, plain)


def _between_rows(plan: _Plan, grid: Grid, kernel: _Kernel, row: Array, start: Array) -> Array:
    """The kernel from one cell of `row` to every sampled longitude of each row in its window."""
    dtype, half = kernel.end.dtype, plan.samples // 2 + 1
    sines = jnp.asarray(np.sin(grid.colatitudes), dtype)
    around = jnp.asarray(np.sin(np.arange(half) * np.pi / plan.samples) ** 2, dtype)
    others = start + jnp.arange(plan.window, dtype=start.dtype)
    along = _haversines(grid, row, others, dtype)
    east = kernel(along[:, None] + sines[row] * sines[others, None] * around)
    return jnp.concatenate([east, east[:, plan.samples - half : 0 : -1]], 1)


def _haversines(grid: Grid, row: Array, others: Array, dtype: np.dtype) -> Array:
    """sin²(Δθ/2) from one row to others."""
    if not grid.uneven:
        table = np.sin(np.arange(grid.rows) * np.pi / (2 * grid.intervals)) ** 2
        return jnp.asarray(table, dtype)[abs(others - row)]
    # Each angle is held in two parts, since close rows would lose their difference in float32.
    coarse = grid.colatitudes.astype(dtype)
    parts = jnp.asarray(np.stack([coarse, grid.colatitudes - coarse]), dtype)
    return jnp.sin((parts[:, others] - parts[:, row, None]).sum(0) / 2) ** 2


def _balance(means: Array, starts: np.ndarray, areas: np.ndarray) -> Array:
    """Symmetric Sinkhorn scaling: a factor s for each row, with Σⱼ sᵢ·kernelᵢⱼ·sⱼ·areaⱼ = 1.

    The matrix stays symmetric, so it conserves the integral as well as constants. From a width of
    two pixels on, the factors are 1 to nine digits.
    """
    others = starts[:, None] + jnp.arange(means.shape[1], dtype=starts.dtype)

    def improve(scales: Array, _: None) -> tuple[Array, None]:
        totals = (means * (scales * areas)[others]).sum(-1)
        return jnp.sqrt(scales / _join(totals, totals, len(areas))), None

    return lax.scan(jax.checkpoint(improve), jnp.ones_like(areas), None, _BALANCING_ROUNDS)[0]


def _join(north: Array, south: Array, rows: int) -> Array:
    """The rows of `north`, and then those that it lacks from `south`, which starts at its pole."""
    return jnp.concatenate([north, south[: rows - len(north)][::-1]])
