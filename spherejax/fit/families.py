"""Fits of the built-in families. Each starts from a known formula, whose KL is `kl_before`."""

from dataclasses import replace

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebpts2

from spherejax import propagators
from spherejax._core.checks import Numbers
from spherejax._core.public_api import public_host
from spherejax.fit.fitting import Fit, as_taus, propagator
from spherejax.fit.formulas import FAMILIES
from spherejax.fit.losses import kl, mass_error, measured
from spherejax.fit.parameters import bind
from spherejax.fit.target import Target
from spherejax.propagators.choice import as_propagator, elementwise
from spherejax.propagators.domain import tau_limits
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_NODES = 16
_LEAST_KL = 1e-16  # a floor, so that rounding error in KL cannot inflate the weight 1/KL


@public_host
def exponent(tau: Numbers, *, space: ConstantCurvature = Sphere(2)) -> Fit:
    """The power of θ/sin θ that minimises KL, in `params["exponent"]`.

    In hyperbolic space it is the power of θ/sinh θ. The paper's is (D−1)/2. Several values of τ
    give the one power that is best on average.

    Args:
        tau: one time or several.
        space: one of constant curvature.

    >>> import spherejax as sj
    >>> print(f"{sj.fit.exponent(1.0).params['exponent']:.2f}")
    0.54
    """
    taus = as_taus("tau", tau, space)
    return propagator(FAMILIES["exponent"][0], {"exponent": (space.dim - 1) / 2}, taus, space=space)


@public_host
def normalization(taus: Numbers, *, space: ConstantCurvature = Sphere(2)) -> Fit:
    """The paper's formula with a closed form for N(τ), from 0 to the largest of `taus`.

    log N = c₁τ + c₂L² + c₃L³ + c₄L⁴ + c₅L⁵, with L = log(1 + τ) and c in `params["coefficients"]`.
    The fitted propagator has unit mass as it stands. `kl` is reported at `taus`.

    Args:
        taus: the times to report at.
        space: one of constant curvature.

    >>> import spherejax as sj
    >>> fit = sj.fit.normalization([0.5, 2.0])
    >>> print(fit.mass_error.max() < 1e-4)
    True
    """
    taus = as_taus("taus", taus, space, reserved=_NODES)
    # The fit uses Chebyshev points, which spread the error evenly. The caller's own times have
    # weight 0, and are included only to report their KL.
    nodes = np.expm1(np.log1p(taus.max()) * (1 + chebpts2(_NODES + 1)[1:]) / 2)
    times = np.concatenate([taus.ravel(), nodes.clip(*tau_limits(taus, space))])
    fit = propagator(
        *FAMILIES["normalization"],
        times,
        space=space,
        loss="unnormalized_kl",
        weights=1.0 * (np.arange(times.size) >= taus.size),
        tolerance=1e-16,  # nearly all of this loss is the KL that no N(τ) can remove
    )
    after, before = (kls[: taus.size].reshape(taus.shape)[()] for kls in (fit.kl, fit.kl_before))
    formula, unfitted = FAMILIES["normalization"]
    with jax.enable_x64(True):
        formula = elementwise("f", formula, space, np.float64, unfitted)
        target = Target.of(bind(formula, fit.params), taus.ravel(), space, slopes=False)
        mass_before, mass_after = (
            np.array(measured(mass_error, bind(formula, params), target, space))
            for params in (unfitted, fit.params)
        )
    mass_before, mass_after = (
        errors.reshape(taus.shape)[()] for errors in (mass_before, mass_after)
    )
    return replace(
        fit,
        kl=after,
        kl_before=before,
        taus=taus,
        mass_error_before=mass_before,
        mass_error=mass_after,
    )


@public_host
def bessel(taus: Numbers) -> Fit:
    """`propagators.bessel` times exp(Σ c[j−1, k−1]·τ^j·(θ/π)^2k), on the 2-sphere.

    c is `params["coefficients"]`, with j to 2 and k to 4. Each τ is weighted by the inverse of the
    paper's KL there, so that the gain over the paper is spread over the whole range.

    Args:
        taus: at least two different times.

    >>> import numpy as np, spherejax as sj
    >>> fit = sj.fit.bessel(np.geomspace(0.3, 2, 12))
    >>> print((fit.kl < fit.kl_paper / 100).all())
    True
    """
    space = Sphere(2)
    taus, paper = (
        as_taus("taus", taus, space),
        as_propagator(propagators.semiclassical, space, float),
    )
    if np.unique(taus).size < 2:
        raise ValueError("taus must hold at least two different times, to tell τ from τ²")
    with jax.enable_x64(True):
        target = Target.of(paper, taus.ravel(), space, slopes=False)
        kl_paper = np.asarray(measured(kl, paper, target, space)).reshape(taus.shape)
    fit = propagator(*FAMILIES["bessel"], taus, weights=1 / np.maximum(kl_paper, _LEAST_KL))
    return replace(fit, kl_paper=kl_paper)
