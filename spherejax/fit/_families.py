"""The built-in families. Each starts from an unfitted formula, so `kl_before` is that one's."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebpts2

from spherejax import propagators
from spherejax._core.checks import Numbers
from spherejax._core.elementary import horner
from spherejax.distribution.radial import choose
from spherejax.fit._fit import Fit, as_taus, propagator
from spherejax.fit._losses import kl, measured
from spherejax.fit._parameters import Family
from spherejax.fit._target import Target
from spherejax.propagators._domain import tau_limits
from spherejax.spaces.base import ConstantCurvature
from spherejax.spaces.radial import log_sinc
from spherejax.spaces.sphere import Sphere

_NODES = 16
_LEAST_KL = 1e-16  # a weight of 1/KL must not chase rounding


def exponent(tau: Numbers, *, space: ConstantCurvature = Sphere(2)) -> Fit:
    """The power of θ/sin θ (θ/sinh θ on a saddle) that minimises KL: `params["exponent"]`.

    The paper's is (D−1)/2. Several values of τ give the one power that is best on average.
    """
    taus = as_taus("tau", tau, space)
    return propagator(_with_exponent, {"exponent": (space.dim - 1) / 2}, taus, space=space)


def normalization(taus: Numbers, *, space: ConstantCurvature = Sphere(2)) -> Fit:
    """The paper's formula with a closed form for N(τ), from 0 to the largest of `taus`.

    log N = c₁τ + c₂L² + c₃L³ + c₄L⁴ + c₅L⁵, with L = log(1 + τ) and c in `params["coefficients"]`.
    The fitted propagator has unit mass as it stands. `kl` is reported at `taus`.
    """
    taus = as_taus("taus", taus, space, room=_NODES)
    # Chebyshev points spread the error evenly, wherever the caller's own times lie.
    spread = np.expm1(np.log1p(taus.max()) * (1 + chebpts2(_NODES + 1)[1:]) / 2)
    times = np.concatenate([taus.ravel(), spread.clip(*tau_limits(taus, space))])
    fit = propagator(
        *FAMILIES["normalization"],
        times,
        space=space,
        loss="unnormalized_kl",
        weights=1.0 * (np.arange(times.size) >= taus.size),
        tolerance=1e-16,  # nearly all of this loss is the KL that no N(τ) can remove
    )
    after, before = (kls[: taus.size].reshape(taus.shape)[()] for kls in (fit.kl, fit.kl_before))
    return replace(fit, kl=after, kl_before=before, taus=taus)


def bessel(taus: Numbers) -> Fit:
    """`propagators.bessel` times exp(Σ c[j−1, k−1]·τ^j·(θ/π)^2k), on the 2-sphere.

    c is `params["coefficients"]`, with j to 2 and k to 4. Each τ is weighted by the inverse of the
    paper's KL there, so that the gain over the paper is spread over the whole range.
    """
    space = Sphere(2)
    taus, paper = as_taus("taus", taus, space), choose(propagators.semiclassical)
    if np.unique(taus).size < 2:
        raise ValueError("taus must hold at least two different times, to tell τ from τ²")
    with jax.enable_x64(True):
        target = Target.of(paper, taus.ravel(), space, slopes=False)
        weights = 1 / np.maximum(np.asarray(measured(kl, paper, target, space)), _LEAST_KL)
    return propagator(*FAMILIES["bessel"], taus, weights=weights.reshape(taus.shape))


def _with_exponent(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    excess = params["exponent"] - (space.dim - 1) / 2
    return propagators.semiclassical(theta, tau, space) - excess * log_sinc(theta, space.curvature)


def _with_normalization(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    first, *others = params["coefficients"]
    log_n = first * tau + _series([0.0, *others], jnp.log1p(tau))
    return propagators.semiclassical(theta, tau, space) + log_n


def _with_polynomial(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    rows = [_series(row, (theta / math.pi) ** 2) for row in params["coefficients"]]
    return propagators.bessel(theta, tau, space) + _series(rows, tau)


def _series(coefficients: Any, x: Array) -> Array:
    """c₁x + c₂x² + ..."""
    return x * horner([*coefficients, 0.0], x)


# Each formula, and parameters of the shapes that it takes. Saved fits rely on both.
FAMILIES: dict[str, tuple[Family, Any]] = {
    "exponent": (_with_exponent, {"exponent": 0.0}),
    "normalization": (_with_normalization, {"coefficients": np.zeros(5)}),
    "bessel": (_with_polynomial, {"coefficients": np.zeros((2, 4))}),
}
