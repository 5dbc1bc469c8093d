"""What the applications share: a measured curve, and checks of angles."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, require
from spherejax.walk.run import Run

NORTH = (0, 0, 1)


class Curve(NamedTuple):
    """A mean over walkers and its standard error, against time or, for a chain, arc length.

    Attributes:
        times: the abscissa.
        mean, stderr: one entry for each of `times`.

    >>> import numpy as np, spherejax as sj
    >>> times, mean, stderr = sj.applications.Curve(np.arange(3), np.ones(3), np.zeros(3))
    """

    times: Array
    mean: Array
    stderr: Array


def curve_of(run: Run, duration: Numbers, scale: Numbers = 1) -> Curve:
    """A run's one observable, at equal times from 0 to `duration`."""
    fractions = np.linspace(0, 1, len(run.times), dtype=run.times.dtype)
    return Curve(jnp.asarray(fractions * duration), scale * run.mean, scale * run.stderr)


def is_angle(angle: Any) -> Any:
    return (angle >= 0) & (angle <= math.pi + 1e-6)


def is_cap_angle(angle: Any) -> Any:
    return (angle > 0) & (angle < math.pi)


def require_angles(**named: Numbers) -> None:
    for name, angle in named.items():
        require(name, angle, is_angle, "from 0 to π, in radians")


def require_cap_angle(angle: Numbers) -> None:
    require("angle", angle, is_cap_angle, "between 0 and π, in radians")
