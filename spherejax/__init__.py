"""Heat kernels and Brownian motion on spheres, hyperbolic space, rotations and surfaces."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from spherejax import applications, fields, fit, paper, plot, propagators, tracks
from spherejax._core import moved
from spherejax._core.version import __version__
from spherejax.distribution.bridges.sampling import bridge_paths, sample_bridge
from spherejax.distribution.information import mean_square_score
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
from spherejax.fields.density import kernel_density, log_kernel_density
from spherejax.fields.probability_flow import flow_log_prob
from spherejax.fields.smoothing import smooth
from spherejax.spaces import surfaces
from spherejax.spaces.angles import Angles
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.regions import Cap, Reactive
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere
from spherejax.walk import carries, observers
from spherejax.walk.execution.checkpoint import Checkpoint
from spherejax.walk.first_passage import first_passage
from spherejax.walk.hits import Hits
from spherejax.walk.run import Run
from spherejax.walk.simulate import choose_steps, simulate
from spherejax.walk.stepper import Stepper
from spherejax.walk.walker import Walker

if TYPE_CHECKING:
    from spherejax import solve

__all__ = [
    "Angles",
    "Cap",
    "Checkpoint",
    "Hits",
    "Hyperbolic",
    "ImplicitSurface",
    "Mesh",
    "Reactive",
    "Rotations",
    "Run",
    "Sphere",
    "Stepper",
    "Walker",
    "__version__",
    "applications",
    "bridge_paths",
    "carries",
    "choose_steps",
    "dimensionless_time",
    "fields",
    "first_passage",
    "fit",
    "flow_log_prob",
    "kernel_density",
    "kl_divergence",
    "log_kernel",
    "log_kernel_density",
    "log_normalization",
    "log_prob",
    "mean_square_score",
    "observers",
    "paper",
    "plot",
    "propagators",
    "radial_cdf",
    "radial_pdf",
    "radial_quantile",
    "sample",
    "sample_bridge",
    "sample_uniform",
    "score",
    "simulate",
    "smooth",
    "solve",
    "surfaces",
    "tracks",
]


def __getattr__(name: str) -> ModuleType:
    """The solver is imported on first use, since SciPy's sparse algebra is slow to import."""
    if name != "solve":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("spherejax.solve")


moved.keep_old_paths()
