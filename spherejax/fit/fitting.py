"""Fitting any family of propagators, and the record of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax._core.callbacks import x64_for
from spherejax._core.checks import Numbers, as_count, require_non_negative, require_positive
from spherejax._core.functions import as_function, like
from spherejax._core.masked_arrays import unmasked
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.distribution.faults import refuse_zero_over_zero
from spherejax.fit.formulas import FAMILIES
from spherejax.fit.losses import LOSSES, Loss, at_each_tau, kl, measured, score, unnormalized_kl
from spherejax.fit.minimize import loss_resolution, minimize
from spherejax.fit.parameters import (
    Family,
    Params,
    active_entries,
    as_doubles,
    as_params,
    bind,
    by_name,
)
from spherejax.fit.target import Target
from spherejax.propagators.choice import elementwise
from spherejax.propagators.domain import FURTHEST, Propagator, check_space, check_tau
from spherejax.propagators.fitted import FitRange, Fitted
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

if TYPE_CHECKING:
    from optax import GradientTransformation

_MOST_TAUS = 1024
_ROUNDS = 4
_SAME_LOSS = 1e-6  # the relative change of the loss on new nodes that counts as none


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a fit. Its numbers are NumPy float64, whether or not x64 is on.

    Attributes:
        params: the fitted pytree. `named_params` has its numbers one by one.
        propagator: for `log_kernel`, `sample` and `simulate`. It warns if it is used on another
            space than `space`, or outside the range of `taus`.
        kl, kl_before: KL(exact ‖ propagator) at each of `taus`, after and before the fit,
            whichever loss was minimised. `errors` has these, and any others of its `family`.
        history: the loss at the start and after each step.

    >>> import spherejax as sj
    >>> fit = sj.fit.exponent(1.0)
    >>> fit.converged, fit.family, list(fit.errors["KL"])
    (True, 'exponent', ['before', 'after'])
    """

    params: Params
    propagator: Propagator = field(repr=False)
    kl: np.ndarray
    converged: bool
    kl_before: np.ndarray
    history: np.ndarray = field(repr=False)
    taus: np.ndarray
    space: ConstantCurvature
    kl_paper: np.ndarray | None = field(default=None, repr=False)
    mass_error_before: np.ndarray | None = field(default=None, repr=False)
    mass_error: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Tell the propagator its space, and its times unless it knows them."""
        fitted = self.propagator
        if isinstance(fitted, Fitted):
            fitted = replace(fitted, range=replace(fitted.range, space=self.space))
        else:
            taus = unmasked("taus", self.taus)
            fitted = Fitted(fitted, FitRange(self.space, float(np.min(taus)), float(np.max(taus))))
        object.__setattr__(self, "propagator", fitted)
        if self.family == "normalization":  # it is fitted from 0, and only reported at `taus`
            whole = FitRange(self.space, 0.0, fitted.range.longest)
            object.__setattr__(self, "propagator", Fitted(fitted.formula, whole, True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # earlier releases pickled the bare formula

    @property
    def family(self) -> str | None:
        """The name of a built-in family, or None for a function of your own."""
        bound = self.propagator.formula  # type: ignore[attr-defined]
        formula = getattr(bound.args[0], "func", None) if isinstance(bound, Partial) else None
        return next((name for name, (f, _) in FAMILIES.items() if f is formula), None)

    @property
    def named_params(self) -> dict[str, float]:
        """Each number under its name, followed by its index in its array, counted from 1."""
        named = {}
        for name, values in by_name(self.params).items():
            for index, value in np.ndenumerate(values):
                place = ("" if np.max(np.shape(values), initial=0) < 10 else ",").join(
                    str(i + 1) for i in index
                )
                named[("c" if self.family and index else name) + place] = float(value)
        return named

    @property
    def errors(self) -> dict[str, dict[str, np.ndarray]]:
        """Each measure of error at `taus`, as in `errors["KL"]["before"]`."""
        errors = {"KL": {"before": self.kl_before, "after": self.kl}}
        if self.kl_paper is not None:
            errors["KL"]["of the paper"] = self.kl_paper
        if self.mass_error is not None and self.mass_error_before is not None:
            errors["mass error"] = {"before": self.mass_error_before, "after": self.mass_error}
        return errors


@public_host
def propagator(
    f: Family,
    params: Params,
    taus: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    loss: str = "kl",
    weights: Numbers | None = None,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int = 1000,
    tolerance: float = 1e-8,
) -> Fit:
    """Fit `f(params, theta, tau, space)`, a log density per unit volume, to the exact kernel.

    Args:
        f: the function to fit.
        params: a pytree of numbers to start from.
        taus: the times. The loss is averaged over them, in float64.
        space: one of constant curvature.
        loss: "kl", "reverse_kl", "unnormalized_kl", or the squared error of the "log_density" or of
            the "score".
        weights: one for each of `taus`.
        optimizer: any of optax's. The default is Newton's method with a line search, or L-BFGS for
            more than 32 parameters.
        max_steps: the most steps that the optimiser may take.
        tolerance: the fit has converged once a Newton step would remove less than this share of the
            loss.

    >>> import jax.numpy as jnp, spherejax as sj
    >>> def fisher(params, theta, tau, space):
    ...     return params["kappa"] * jnp.cos(theta) / tau
    >>> fit = sj.fit.propagator(fisher, {"kappa": 0.5}, 0.01)
    >>> print(f"{fit.params['kappa']:.1f}")
    1.0
    """
    given, params, taus = as_function("f", f), as_params(params), as_taus("taus", taus, space)
    weights, loss_function = _as_weights(weights, taus), _as_loss(loss)
    max_steps = as_count("max_steps", max_steps, 1, 10**7)
    tolerance = float(as_doubles("tolerance", tolerance))
    require_positive(tolerance=tolerance)
    _check_optimizer(optimizer)

    def target_for(at: Params, which: str) -> Target:
        return checked_target(bind(f, at), taus, space, which, loss_function is score)

    def losses(which: Loss, at: Params, target: Target) -> np.ndarray:
        return np.asarray(measured(which, bind(f, at), target, space))

    with x64_for("f", given, params, like(np.float64, 1), like(np.float64), space):
        f = elementwise("f", given, space, np.float64, params)
        target = target_for(params, "starting")
        kl_before = losses(kl, params, target)
        active = active_entries(f, params, target, space, loss_function is unnormalized_kl)
        history: list[float] = []
        # The quadrature nodes are fixed while the optimiser runs. They are then placed again for
        # the fitted parameters, and if the loss on the new nodes differs, another round follows.
        for _ in range(_ROUNDS):
            history, rounding = history[:-1], target.rounding()
            descent = minimize(
                Partial(_objective(loss_function), f, target, weights, space),
                params,
                active,
                optimizer=optimizer,
                max_steps=max_steps,
                steps_left=max_steps - len(history),
                tolerance=tolerance,
                rounding=rounding,
            )
            history += np.asarray(descent.history)[: int(descent.steps) + 1].tolist()
            if not descent.finite:
                raise ValueError(_why_not_finite(loss, history))
            params = as_params(descent.params)
            target = target_for(params, "fitted")
            final = _weighted_mean(losses(loss_function, params, target), weights)
            confirmed = abs(final - history[-1]) <= _SAME_LOSS * final + loss_resolution(
                final, rounding
            )
            history[-1] = float(final)
            if confirmed or len(history) > max_steps:
                break
        kl_after = losses(kl, params, target)

    converged = bool(descent.converged) and bool(confirmed)
    if not converged:
        warn(_why_not_converged(history, max_steps))
    kl_after, kl_before = (values.reshape(taus.shape)[()] for values in (kl_after, kl_before))
    counted = taus.ravel()[weights > 0]
    within = FitRange(space, float(counted.min()), float(counted.max()))
    fitted = Fitted(bind(given, params), within, loss_function is unnormalized_kl)
    return Fit(params, fitted, kl_after, converged, kl_before, np.array(history), taus, space)


def checked_target(
    q: Propagator, taus: np.ndarray, space: ConstantCurvature, which: str, slopes: bool = False
) -> Target:
    """The nodes for a formula with its `which` parameters bound, if it can be normalised."""
    target = Target.of(q, taus.ravel(), space, slopes)
    if not target.resolved.all():
        failed = target.tau[~target.resolved]
        refuse_zero_over_zero("f", q, space, failed)
        raise ValueError(
            f"f cannot be normalised with the {which} params at tau = {failed[0]:g}: it is NaN or "
            "+inf at some distance, zero at all, or has no finite integral. It must return a log "
            "density per unit volume"
            + (f" up to theta = {FURTHEST:g}: mind overflow" if space.curvature < 0 else "")
        )
    return target


def as_taus(name: str, taus: Numbers, space: ConstantCurvature, reserved: int = 0) -> Any:
    """Check the times to fit at. The caller will add `reserved` more, which count to the limit."""
    check_space(space)
    times = as_doubles(name, taus)
    if times.size == 0:
        raise ValueError(f"{name} is empty: give at least one time to fit at")
    if times.size > _MOST_TAUS - reserved:
        raise ValueError(
            f"{name} must hold at most {_MOST_TAUS - reserved} times, got {times.size}"
        )
    check_tau(times, space, name=name)
    return times


@cache  # jit keys on the function's identity, so a second fit then compiles nothing
def _objective(loss: Loss) -> Callable[..., Array]:
    def objective(
        f: Family, target: Target, weights: Array, space: ConstantCurvature, params: Params
    ) -> Array:
        return _weighted_mean(at_each_tau(loss, bind(f, params), target, space), weights)

    return objective


def _weighted_mean(values: Any, weights: Any) -> Any:
    return (weights * values).sum() / weights.sum()


def _as_weights(weights: Numbers | None, taus: np.ndarray) -> np.ndarray:
    values = np.ones(taus.shape) if weights is None else as_doubles("weights", weights)
    if values.shape != taus.shape:
        raise ValueError(f"weights must have the shape of taus, {taus.shape}, got {values.shape}")
    require_non_negative(weights=values)
    if not values.any():
        raise ValueError("weights are all zero: give at least one time a positive weight")
    return values.ravel()


def _as_loss(loss: str) -> Loss:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, got {loss!r}")
    return LOSSES[loss]


def _check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be from optax, such as optax.adam(1e-2), got {optimizer}")


def _why_not_finite(loss: str, history: list[float]) -> str:
    value = history[-1]
    what = f"the {loss} loss"
    what += " has a NaN gradient" if np.isfinite(value) else f" is {value}".replace("nan", "NaN")
    if len(history) == 1:
        return (
            f"{what} at the starting params: f and its derivatives must be finite wherever "
            "the exact kernel has mass"
        )
    return (
        f"{what} after step {len(history) - 1}: lower the learning rate, or write f so that "
        "all params are valid (exp(a) for a positive one, say)"
    )


def _why_not_converged(history: list[float], max_steps: int) -> str:
    steps = len(history) - 1
    cure = "raise max_steps" if steps == max_steps else "it has stalled, so start from other params"
    return (
        f"the fit did not converge in {steps} steps (the loss went from {history[0]:.3g} to "
        f"{history[-1]:.3g}): {cure}, or try another optimizer"
    )
