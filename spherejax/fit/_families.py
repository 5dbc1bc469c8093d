"""The built-in families. Each starts from an unfitted formula, so `kl_before` is that one's."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax import propagators
from spherejax._core.checks import Numbers, as_count
from spherejax._core.elementary import horner
from spherejax.fit._fit import Fit, as_taus, propagator
from spherejax.fit._losses import at_each_tau, kl
from spherejax.fit._target import Target
from spherejax.distribution.radial import choose
from spherejax.spaces.base import ConstantCurvature
from spherejax.spaces.radial import log_sinc
from spherejax.spaces.sphere import Sphere

_MOST_TERMS = 8
_LEAST_KL = 1e-16  # a weight of 1/KL must not chase rounding


def exponent(tau: Numbers, *, space: ConstantCurvature = Sphere(2)) -> Fit:
    """The power of θ/sin θ (θ/sinh θ on a saddle) that minimises KL: `params["exponent"]`.

    The paper's is (D−1)/2. Several values of τ give the one power that is best on average.
    """
    taus = as_taus("tau", tau, space)
    return propagator(_with_exponent, {"exponent": (space.dim - 1) / 2}, taus, space=space)


def normalization(
    taus: Numbers, *, space: ConstantCurvature = Sphere(2), terms: int | None = None
) -> Fit:
    """The paper's formula with log N(τ) = c₁τ + c₂τ² + ..., for c in `params["coefficients"]`.

    The fitted propagator has unit mass as it stands, up to the largest of `taus`. There are five
    `terms` by default, or as many as there are different `taus` if that is fewer.
    """
    taus = as_taus("taus", taus, space)
    different = np.unique(taus).size
    terms = min(5, different) if terms is None else as_count("terms", terms, 1, _MOST_TERMS)
    if terms > different:
        raise ValueError(f"{terms} terms need as many different taus, but there are {different}")
    start = {"coefficients": np.zeros(terms)}
    # Nearly all of this loss is the KL that no N(τ) can remove, so go on down to rounding.
    return propagator(
        _with_normalization, start, taus, space=space, loss="unnormalized_kl", tolerance=1e-16
    )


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
        weights = 1 / np.maximum(np.asarray(at_each_tau(kl, paper, target, space)), _LEAST_KL)
    start = {"coefficients": np.zeros((2, 4))}
    return propagator(_with_polynomial, start, taus, weights=weights.reshape(taus.shape))


def _with_exponent(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    excess = params["exponent"] - (space.dim - 1) / 2
    return propagators.semiclassical(theta, tau, space) - excess * log_sinc(theta, space.curvature)


def _with_normalization(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    return propagators.semiclassical(theta, tau, space) + _series(params["coefficients"], tau)


def _with_polynomial(params: Any, theta: Array, tau: Array, space: Any) -> Array:
    rows = [_series(row, (theta / math.pi) ** 2) for row in params["coefficients"]]
    return propagators.bessel(theta, tau, space) + _series(rows, tau)


def _series(coefficients: Any, x: Array) -> Array:
    """c₁x + c₂x² + ..."""
    return x * horner([*coefficients, 0.0], x)


FAMILIES = {
    "exponent": _with_exponent,
    "normalization": _with_normalization,
    "bessel": _with_polynomial,
}
