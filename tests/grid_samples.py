"""Fields on grids of latitudes and longitudes whose smoothed values are known."""

import numpy as np
import xarray as xr
from scipy.special import sph_harm_y

CENTRES, EAST = np.arange(85.0, -90, -10), np.arange(0.0, 360, 10)
TAU = 0.2
DECAY = np.exp(-6 * TAU)  # of degree 3


def harmonic(lat=CENTRES, lon=EAST, degree=3):
    """A spherical harmonic of unit amplitude with no symmetry, as a DataArray."""
    theta, phi = np.radians(90 - np.float64(lat))[:, None], np.radians(np.float64(lon))
    values = sum(sph_harm_y(degree, m, theta, phi + m).real for m in (0, 1, degree))
    return xr.DataArray(values / abs(values).max(), {"lat": lat, "lon": lon}, name="t")
