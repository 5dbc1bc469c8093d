"""Whether the formula that a fit is loaded with still computes what was fitted.

It is judged by values, so a formula that was only renamed or rearranged counts as the same.
"""

from contextlib import AbstractContextManager
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from spherejax._core.callbacks import x64_for
from spherejax._core.functions import like
from spherejax._core.user_warnings import warn
from spherejax._xla.compiling import jit_unoptimised
from spherejax.distribution.quadrature import evaluate
from spherejax.fit.fitting import Fit, checked_target
from spherejax.fit.losses import kl, measured
from spherejax.propagators.choice import elementwise
from spherejax.propagators.domain import Propagator
from spherejax.propagators.fitted import Fitted
from spherejax.spaces.isotropic import ConstantCurvature

_TIMES, _DISTANCES = 4, 16
# These allow for a constant of the formula that was rounded to float32 on one occasion.
_SAME_VALUE, _SAME_ROOT_OF_KL = 1e-5, (1e-4, 1e-6)

Values = dict[str, np.ndarray]  # "theta", "tau" and "log_density", with a row for each τ


def values_of(fitted: Fitted) -> Values:
    """The formula across its range of times, from near the peak to the far tail."""
    within = fitted.range
    tau = np.unique(np.geomspace(within.shortest or within.longest / 100, within.longest, _TIMES))
    furthest = min(0.99 * within.space.max_distance, 50)
    nearest = np.minimum(0.2 * np.sqrt(tau), 0.1)
    theta = np.geomspace(nearest, furthest, _DISTANCES, axis=1)
    return {"tau": tau, "theta": theta, "log_density": _log_density(fitted, theta, tau)}


def as_it_is_now(fit: Fit, saved: Values | None, path: object) -> Fit:
    """The fit as it was loaded, or with a warning and a new KL if its formula has changed.

    Version 1 has no `saved` values, so there only a change of the KL shows.
    """
    fitted, space = fit.propagator, fit.space
    assert isinstance(fitted, Fitted)
    same_values = saved is None or _has_values(fitted, saved)
    if saved is not None and same_values and np.isinf(fit.kl).all():
        return fit
    with _in_float64(fitted):
        q = elementwise("f", fitted.formula, space, np.float64)
        now = np.array(measured(kl, q, checked_target(q, fit.taus, space, "saved"), space))
    now = now.reshape(np.shape(fit.kl))
    same_kl = np.isclose(np.sqrt(now), np.sqrt(fit.kl), *_SAME_ROOT_OF_KL)
    if same_values and same_kl.all():
        return fit
    at = np.argmin(same_kl)
    change = (
        "its values differ from those in the file"
        if same_kl.all()
        else f"at tau = {np.ravel(fit.taus)[at]:g} its KL was {np.ravel(fit.kl)[at]:.4g}, and is "
        f"now {now.flat[at]:.4g}"
    )
    warn(f"the formula f has changed since {path} was fitted: {change}. Restore it, or fit again")
    return replace(fit, kl=now[()], converged=False)


def _has_values(fitted: Fitted, saved: Values) -> bool:
    theta, tau, was = (np.array(saved[name], float) for name in ("theta", "tau", "log_density"))
    now = _log_density(fitted, theta, tau)
    finite = np.isfinite(was)  # JSON has null for the others
    if (np.isfinite(now) != finite).any():
        return False
    was, now = np.where(finite, was, 0), np.where(finite, now, 0)
    change, allowed = now - was, _SAME_VALUE * (1 + abs(was))
    if not fitted.has_unit_mass:  # a factor of τ alone then has no effect
        peak = np.where(finite, was, -np.inf).argmax(1, keepdims=True)
        change -= np.take_along_axis(change, peak, 1)
        allowed += np.take_along_axis(allowed, peak, 1)
    return bool((abs(change) <= allowed)[finite].all())


def _log_density(fitted: Fitted, theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    space = fitted.range.space
    with _in_float64(fitted):
        formula = elementwise("f", fitted.formula, space, np.float64)
        return np.array(_evaluate(formula, theta, tau, space))


def _in_float64(fitted: Fitted) -> AbstractContextManager[None]:
    examples = like(np.float64, 1), like(np.float64), fitted.range.space
    return x64_for("f", fitted.formula, *examples)


@jit_unoptimised
def _evaluate(formula: Propagator, theta: Array, tau: Array, space: ConstantCurvature) -> Array:
    return jax.vmap(lambda row, time: evaluate(formula, row, time, space))(theta, tau)
