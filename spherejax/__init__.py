"""Heat kernels and Brownian motion on spheres, saddles, rotations and surfaces."""

from spherejax import propagators
from spherejax._core.version import __version__
from spherejax.distribution.points import log_prob, sample, score
from spherejax.distribution.radial import (
    dimensionless_time,
    kl_divergence,
    log_kernel,
    log_normalization,
    radial_cdf,
    radial_pdf,
    radial_quantile,
)
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere
