"""What the applications share: a measured curve, and checks of angles."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import require
from spherejax.walk.simulate import Run

NORTH = (0, 0, 1)


class Curve(NamedTuple):
    """A mean over walkers and its standard error, against time or, for a chain, arc length."""

    times: Array
    mean: Array
    stderr: Array


def curve_of(run: Run, duration: Any, scale: Any = 1) -> Curve:
    """A run's one observable, at equal times from 0 to `duration`."""
    fractions = np.linspace(0, 1, len(run.times), dtype=run.times.dtype)
    return Curve(jnp.asarray(fractions * duration), scale * run.mean, scale * run.stderr)


def require_angles(**named: Any) -> None:
    for name, angle in named.items():
        require(name, angle, lambda a: (a >= 0) & (a <= math.pi + 1e-6), "from 0 to π, in radians")


def require_cap_angle(name: str, angle: Any) -> None:
    require(name, angle, lambda a: (a > 0) & (a < math.pi), "between 0 and π, in radians")
