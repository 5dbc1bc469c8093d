"""The records of a walk that runs in chunks, kept on the host at the size of the result."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from spherejax._core.functions import Traced
from spherejax.walk.execution.moments import Moments
from spherejax.walk.walker import OneHot

_ALIGNMENT = 64  # XLA uses host memory without a copy if its address is a multiple of this
_ENTRIES_AT_ONCE = 2**19


class Rows:
    """An array that grows along its first axis, within memory that is allocated once."""

    def __init__(self, filled: np.ndarray) -> None:
        self.filled = self._room = filled

    def append(self, rows: np.ndarray, total: int) -> None:
        """Add `rows`. There will be `total` in the end."""
        count = len(self.filled)
        if len(self._room) < total:
            self._room = aligned((total, *self.filled.shape[1:]), self.filled.dtype)
            self._room[:count] = self.filled
        self._room[count : count + len(rows)] = rows
        self.filled = self._room[: count + len(rows)]


class Averages(NamedTuple):
    """The mean and the standard deviation over walkers of one observable, for each record.

    The deviation is stored, and not its square, because it has the range of the values.
    """

    mean: Rows
    deviation: Rows

    @classmethod
    def empty(cls, like: Moments, dtype: np.dtype) -> "Averages":
        return cls(*(Rows(np.empty((0, *like.mean.shape[1:]), dtype)) for _ in cls._fields))

    def add(self, moments: Moments, count: int, before: int, first: int, total: int) -> None:
        """Include `count` walkers in the records from `first` on, which hold `before` so far.

        The walk has `total` records. They are updated a few at a time, which keeps the float64
        temporaries small.
        """
        stride = records_at_once(math.prod(moments.mean.shape[1:]))
        for start in range(0, len(moments.mean), stride):
            rows = (np.asarray(a[start : start + stride], np.float64) for a in moments)
            part: Any = Moments._make(rows)
            with np.errstate(invalid="ignore", over="ignore"):  # an observable may be infinite
                mean = part.mean + part.mean_residue
                variance = np.maximum(part.spread + part.spread_residue, 0) / count
                deviation = np.sqrt(variance) * part.unit
                if before:
                    self._merge(first + start, mean, deviation, count / (before + count))
                else:
                    self.mean.append(mean, total)
                    self.deviation.append(deviation, total)

    def _merge(self, first: int, mean: np.ndarray, deviation: np.ndarray, share: float) -> None:
        """Chan's rule, for new walkers that are this `share` of all."""
        own_mean, own_deviation = (rows.filled[first : first + len(mean)] for rows in self)
        gap = mean - own_mean
        within = np.hypot(math.sqrt(1 - share) * own_deviation, math.sqrt(share) * deviation)
        own_deviation[...] = np.hypot(within, math.sqrt(share * (1 - share)) * gap)
        own_mean += share * gap


def take_results(
    averages: list[Averages], count: int, dtype: np.dtype
) -> tuple[list[Array], list[Array]]:
    """The means and standard errors. `averages` is emptied, so that no records are held twice."""
    means, errors = [], []
    while averages:
        mean, error = (rows.filled for rows in averages.pop(0))
        error /= math.sqrt(count - 1) or math.nan
        means.append(_as_jax(mean, dtype))
        del mean
        errors.append(_as_jax(error, dtype))
    return means, errors


def entries_per_record(observe: Traced | None) -> int:
    """How many numbers `observe` returns, with a histogram counted by its bins."""
    return sum(
        leaf.size * math.prod(leaf.index.shape) if isinstance(leaf, OneHot) else leaf.size
        for leaf in ([] if observe is None else observe.result)
    )


def records_at_once(entries: int) -> int:
    """How many records of this many entries take only some megabytes to work on."""
    return max(_ENTRIES_AT_ONCE // max(entries, 1), 1)


def _as_jax(array: np.ndarray, dtype: np.dtype) -> Array:
    if array.dtype != dtype:
        wide, array = array, aligned(array.shape, dtype)
        with np.errstate(over="ignore"):
            array[...] = wide
    return jax.block_until_ready(jax.device_put(array, may_alias=True))


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
