"""A test of whether tracks in x, y and z diffuse as fast toward ±z as round that axis.

An axis in a wrong unit fails it, even on a patch that is too small to show that it is no sphere.
"""

import math

import numpy as np

from spherejax.tracks.data import Tracks
from spherejax.tracks.estimating.uncertainty import sandwich
from spherejax.tracks.path.frames import log_map

_BLOCK, _FEWEST_BLOCKS = 10, 10
_Z_SCORE, _LEAST_RATIO = 3.3, 1.2


def check_isotropy(tracks: Tracks) -> str | None:
    """A sentence if D differs between north, which is +z, and east."""
    middle = 1 + np.flatnonzero(tracks.track[:-2] == tracks.track[2:])
    if tracks.center is None or len(middle) < _BLOCK * _FEWEST_BLOCKS:
        return None
    back, forth = (log_map(tracks.points[middle], tracks.points[middle + k]) for k in (-1, 1))
    # Position errors, which in a microscope are larger along z, cancel in the mean of these terms.
    east, north = ((back**2 + forth**2) / 2 - 2 * back * forth).T
    block = np.arange(len(middle)) // _BLOCK
    sums, counts = np.bincount(block, north - east), np.bincount(block)
    if not abs(sums.sum()) > _Z_SCORE * math.sqrt(sandwich(sums, counts, 0 * counts)[0]):
        return None
    slow, fast = sorted([east.sum(), north.sum()])
    if fast < _LEAST_RATIO * slow:
        return None
    amount = f"{fast / slow:.2g} times" if slow > 0 else "many times"
    return (
        f"Diffusion is {amount} {'faster' if sums.sum() > 0 else 'slower'} toward ±z than round "
        "that axis. Check that z has the unit of x and y (see --z-scale)."
    )
