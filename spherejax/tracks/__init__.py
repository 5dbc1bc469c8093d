"""Diffusion constants and smoothed paths from measured tracks on a sphere, and from orientations.

Get `Tracks` from `read`, `from_lonlat` or `from_xyz`, and pass them to `estimate` or `smooth`. Pass
the orientations of a rigid body to `estimate_rotation`. All of it runs on the host in float64,
whatever JAX's settings, and none of it can be traced.
"""

from spherejax.tracks.data import Tracks
from spherejax.tracks.estimating.estimate import Estimate, estimate
from spherejax.tracks.reading.arrays import from_lonlat, from_xyz
from spherejax.tracks.reading.files import read
from spherejax.tracks.rotation.estimate import RotationEstimate, estimate_rotation
from spherejax.tracks.smoothing.result import Smoothed
from spherejax.tracks.smoothing.smooth import smooth

__all__ = [
    "Estimate",
    "RotationEstimate",
    "Smoothed",
    "Tracks",
    "estimate",
    "estimate_rotation",
    "from_lonlat",
    "from_xyz",
    "read",
    "smooth",
]
