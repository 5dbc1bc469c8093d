"""Diffusion constants from measured tracks on a sphere.

Get `Tracks` from `read`, `from_lonlat` or `from_xyz`, and pass them to `estimate`. All of it runs
on the host in float64, whatever JAX's settings, and none of it can be traced.
"""

from spherejax.applications.tracks._data import Tracks, from_lonlat, from_xyz
from spherejax.applications.tracks._estimate import Estimate, estimate
from spherejax.applications.tracks._read import read

__all__ = ["Estimate", "Tracks", "estimate", "from_lonlat", "from_xyz", "read"]
