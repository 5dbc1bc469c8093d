"""The times at which a walk or a density is recorded."""

import numpy as np

from spherejax._core.checks import is_traced, require_non_negative
from spherejax.spaces.base import Floats

_MOST_TIMES = 4096  # in a walk, each has a table of 127 kB in float32


def check_times(tau: Floats) -> None:
    if tau.ndim > 1 or not 0 < tau.size <= _MOST_TIMES:
        raise ValueError(
            f"tau must be one number or a list of 1 to {_MOST_TIMES:,} times, "
            f"but its shape is {tau.shape}"
        )
    require_non_negative(tau=tau)
    if tau.ndim and not is_traced(tau) and (falls := np.diff(np.asarray(tau)) <= 0).any():
        earlier, later = np.asarray(tau)[falls.argmax() :][:2]
        rounded = f" in {tau.dtype}" * bool(earlier == later)
        cure = ": for such short intervals, use float64 or a loop of sj.Stepper" * bool(rounded)
        raise ValueError(
            f"tau must be increasing{rounded}, but {later:g} follows {earlier:g}{cure}"
        )
