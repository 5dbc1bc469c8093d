"""Why a user's propagator gave NaN, for the message of the error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, is_traced, on_host
from spherejax._xla.compiling import jit_unoptimised
from spherejax.distribution.quadrature import NOISE, Rule, Stretch, evaluate
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import Propagator
from spherejax.spaces.radial import Isotropic

_PROBES = 1024


def require_normalisable(
    result: Array, propagator: Propagator, space: Isotropic, tau: Numbers, *inputs: Numbers
) -> Array:
    """Return `result`, or raise if its NaNs show a fault of the propagator."""
    if name_of(propagator) == "exact":
        return result
    host = on_host(result)
    if host is None or not np.isnan(host).any() or any(on_host(v) is None for v in (tau, *inputs)):
        return result
    refuse_zero_over_zero("propagator", propagator, space, np.asarray(tau))
    raise ValueError(
        "propagator cannot be normalised: it is NaN or +inf at some distance, zero at all, "
        "or has no finite integral. It must return a log density per unit volume"
    )


def refuse_zero_over_zero(
    name: str, propagator: Propagator, space: Isotropic, taus: np.ndarray
) -> None:
    """For a propagator that failed at these times: raise if the cause lies at θ = 0."""
    taus = taus[taus > 0]
    if name_of(propagator) or is_traced(propagator) or not taus.size:
        return
    with jax.core.eval_context():
        probes = [_near_zero(propagator, tau, space) for tau in (taus.min(), taus.max())]
    faults = [_fault_at_zero(*jax.device_get(probe)) for probe in probes]
    if all(faults):
        raise ValueError(
            f"{name} is 0/0 (or inf − inf) at θ = 0, so it {faults[0]}. Give it its limit there: "
            "write sin(theta)/theta as jnp.sinc(theta / jnp.pi) and 1 − cos(theta) as "
            "2·sin(theta/2)², or choose with jnp.where(theta < 0.05, …) between its series and "
            "its value at jnp.maximum(theta, 0.05)"
        )


def _fault_at_zero(theta: np.ndarray, values: np.ndarray, resolved: np.ndarray) -> str | None:
    """How the formula fails at and near `theta[0]` = 0, if it does so there and not further out."""
    bad = np.isnan(values) | (values == np.inf)
    close = theta < 4 * np.finfo(theta.dtype).eps ** 0.25
    if bad[~close].any():
        return None
    with np.errstate(invalid="ignore"):
        changes = np.diff(values[1:][close[1:]])
    if bad[1:].any() or ((changes > NOISE).any() and (changes < -NOISE).any()):
        return f"is NaN, infinite or only rounding error near there in {theta.dtype}"
    # A formula such as θ/sin θ can be integrated. If it was not, the cause is another.
    return "is NaN there" if np.isnan(values[0]) and resolved else None


@jit_unoptimised
def _near_zero(propagator: Propagator, tau: Array, space: Isotropic) -> tuple[Array, ...]:
    """Distances from 0 to 1, the propagator at them, and whether it can be normalised."""
    stretch = Stretch.of(tau, space)
    theta = stretch.distance(stretch.ends()[0]) ** np.linspace(1, 0, _PROBES, dtype=tau.dtype)
    theta = jnp.pad(theta, (1, 0))
    masses = Rule.adapted_to(propagator, tau, space).log_masses(propagator, tau, space)
    return theta, evaluate(propagator, theta, tau, space), jnp.isfinite(masses.max())
