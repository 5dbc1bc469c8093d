"""Finding numbers that stand for no data, such as −9999 or 1e20, where nothing declares them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spherejax._core.user_warnings import warn

_NINES = 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999
_CUSTOMARY = np.array([*_NINES, 9.99e8, 8888, 32766, 32767, 32768], np.float32)
_LARGE, _HUGE = 1e9, 0.99e20
_LOWEST_INTEGERS = -(2.0**31), -(2.0**63)
_MOST_FILLS = 3  # distinct huge ones in one map
_MANY_CELLS = 4

_Suspects = Iterator[tuple[Any, bool]]  # a NumPy scalar, and whether it is beyond doubt


def suspected_fill_values(maps: np.ndarray) -> dict[Any, bool]:
    """The likely fill values in (rows, columns, channels), and whether each is beyond doubt.

    A suspect is a customary or a huge number that stands apart from the other values of its map.
    A positive one may be a point source or a saturated sensor, unless it is huge among data.
    """
    found: dict[Any, bool] = {}
    # NumPy is many times faster over one axis at a time.
    ends = np.array([end.reduce(end.reduce(maps)) for end in (np.fmin, np.fmax)], float)
    worth_a_look = (_is_customary(ends) | (abs(ends) >= _LARGE)).any(0) | (ends[0] < -9999)
    for channel in np.flatnonzero(worth_a_look):
        values = maps[..., channel][np.isfinite(maps[..., channel])]
        huge = dict(_huge_suspects(values))
        others = _customary_suspects(values[~np.isin(values, list(huge))])
        for value, is_sure in *huge.items(), *others:
            found[value] = found.get(value, False) or is_sure
    return found


def name_fill_values(maps: np.ndarray) -> None:
    """Warn of fill values in an argument, which is smoothed as it was given."""
    for value, is_sure in suspected_fill_values(maps).items():
        if is_sure:
            warn(
                f"image holds {value!s}, which looks like a fill value but is averaged as data: "
                "put NaN in its place, or mask it"
            )


def _huge_suspects(values: np.ndarray) -> _Suspects:
    """The few values of the greatest size, if they are a thousand times all the rest."""
    sizes = abs(values.astype(float))
    above: list[tuple[Any, int]] = []
    while len(above) < _MOST_FILLS and sizes.size and sizes.max() >= _LARGE:
        top = values[sizes.argmax()]
        others = values != top
        above.append((top, values.size - others.sum()))
        values, sizes = values[others], sizes[others]
        if sizes.size and (rest := sizes.max()) < abs(float(top)) / 1e3:
            is_varied = np.ptp(values.astype(float)) > 0
            for value, count in above:
                number = float(value)
                # Two levels, such as concentrations of 1e15 and 1e20, may be a step in the data.
                stands_out = rest < abs(number) / 1e6 or (
                    count >= _MANY_CELLS and is_varied and abs(number) >= _HUGE
                )
                yield value, bool(stands_out and _is_used_as_fill(number) and (number < 0 or rest))


def _is_used_as_fill(number: float) -> bool:
    """Whether a large number is huge, a negative power of ten, a lowest integer or NASA's 1e15."""
    power = 10.0 ** round(math.log10(min(abs(number), _HUGE)))
    marks = -power, *_LOWEST_INTEGERS, 1e15
    return abs(number) >= _HUGE or any(math.isclose(number, m, rel_tol=2e-3) for m in marks)


def _customary_suspects(values: np.ndarray) -> _Suspects:
    is_customary = _is_customary(values)
    rest = values[~is_customary].astype(float)
    if not rest.size:
        return
    low, high = rest.min(), rest.max()
    for value, count in zip(*np.unique(values[is_customary], return_counts=True), strict=True):
        number = float(value)
        is_far = max(low - number, number - high) > max((high - low) / 4, abs(number) / 10)
        # If the data run up to it and end there, they may have been clipped.
        is_clipped = 0 < low - number < -number / 100
        # Among data of a wide range, such as depths, it shows as a spike in the histogram.
        may_be_spike = number <= -999 and count >= _MANY_CELLS
        if is_far or (may_be_spike and count > (abs(rest - number) < -number / 100).sum()):
            yield value, bool(number <= -999 and not is_clipped)


def _is_customary(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(abs(values.astype(np.float32)), _CUSTOMARY)
