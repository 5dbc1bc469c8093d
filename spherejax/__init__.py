"""Heat kernels and Brownian motion on spheres, saddles, rotations and surfaces."""

from spherejax import applications, fit, propagators
from spherejax._core.version import __version__
from spherejax.applications import tracks
from spherejax.applications.density import kernel_density
from spherejax.applications.smoothing import smooth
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
from spherejax.distribution.uniform import sample_uniform
from spherejax.spaces import surfaces
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere
from spherejax.walk import observers
from spherejax.walk.regions import Cap
from spherejax.walk.simulate import Run, simulate
from spherejax.walk.step import Walker

__all__ = [
    "Cap",
    "Hyperbolic",
    "ImplicitSurface",
    "Mesh",
    "Rotations",
    "Run",
    "Sphere",
    "Walker",
    "__version__",
    "applications",
    "dimensionless_time",
    "fit",
    "kernel_density",
    "kl_divergence",
    "log_kernel",
    "log_normalization",
    "log_prob",
    "observers",
    "propagators",
    "radial_cdf",
    "radial_pdf",
    "radial_quantile",
    "sample",
    "sample_uniform",
    "score",
    "simulate",
    "smooth",
    "surfaces",
    "tracks",
]
