"""The steps of an application whose error is known as a formula."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from spherejax._core.checks import as_count, is_traced, nan_unless

TOLERANCE = 1e-2
# The relative error, from the τ of a step and the steps between two records.
ErrorFormula = Callable[[Any, int], Any]


def steps_of(tau: Any, n_steps: int | None, records: int, error: ErrorFormula) -> dict[str, Any]:
    """`tau`, `n_steps` and `every` for `simulate`.

    Given steps are each recorded. Chosen ones are a multiple of `records`, which is all that a
    traced walk can take: it is NaN if those are far too few.
    """
    traced = is_traced(tau, error(tau, 1))
    if n_steps is None and traced:
        enough = error(tau / records, 1) <= 3 * TOLERANCE
        return {"tau": nan_unless(enough, tau), "n_steps": records}
    if n_steps is None:
        every = _fewest(lambda k: error(float(tau) / (k * records), k))
        return {"tau": tau, "n_steps": every * records, "every": every}
    if not traced and error(float(tau) / as_count("n_steps", n_steps), 1) > 2 * TOLERANCE:
        warnings.warn(
            f"steps of τ = {float(tau) / n_steps:.3g} are large for the turning within each, so "
            f"results will be biased by more than {TOLERANCE:.0%}: leave n_steps out, or use "
            f"n_steps of at least {_fewest(lambda n: error(float(tau) / n, 1))}",
            stacklevel=5,
        )
    return {"tau": tau, "n_steps": n_steps}


def _fewest(error: Callable[[int], Any]) -> int:
    count = 1
    while error(count) > 0.8 * TOLERANCE:
        count = math.ceil(1.1 * count)
    return count
