"""Chooses the time steps of an application whose discretisation error is known as a formula."""

import math
from collections.abc import Callable
from typing import Any

from spherejax._core.checks import Numbers, as_count, is_traced, nan_unless
from spherejax._core.user_warnings import warn

TOLERANCE = 1e-2
# The relative error, as a function of the τ of one step and the number of steps between records.
ErrorFormula = Callable[[Any, int], Any]


def step_options(
    tau: Numbers, n_steps: int | None, records: int, error: ErrorFormula
) -> dict[str, Any]:
    """The arguments `tau`, `n_steps` and `every` for `simulate`.

    If `n_steps` is given, every step is recorded. Otherwise it is the multiple of `records` that
    meets the tolerance. It cannot be chosen from traced arguments, so a traced walk takes `records`
    steps, and gives NaN if those are far too few.
    """
    traced = is_traced(tau, error(tau, 1))
    if n_steps is None and traced:
        enough = error(tau / records, 1) <= 3 * TOLERANCE
        return {"tau": nan_unless(enough, tau), "n_steps": records}
    if n_steps is None:
        every = _fewest_steps(lambda k: error(float(tau) / (k * records), k))
        return {"tau": tau, "n_steps": every * records, "every": every}
    if not traced and error(float(tau) / as_count("n_steps", n_steps), 1) > 2 * TOLERANCE:
        warn(
            f"steps of τ = {float(tau) / n_steps:.3g} are large for the turning within each, so "
            f"results will be biased by more than {TOLERANCE:.0%}: leave n_steps out, or use "
            f"n_steps of at least {_fewest_steps(lambda n: error(float(tau) / n, 1))}"
        )
    return {"tau": tau, "n_steps": n_steps}


def _fewest_steps(error: Callable[[int], float]) -> int:
    """The smallest count, to about 10%, whose error is safely within the tolerance."""
    count = 1
    while error(count) > 0.8 * TOLERANCE:
        count = math.ceil(1.1 * count)
    return count
