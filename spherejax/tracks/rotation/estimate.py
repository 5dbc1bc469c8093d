"""From orientations to the rotational diffusion tensor, in the units of their times."""

import json
import os
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers, as_count
from spherejax._core.masked_arrays import masked_as_missing
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.io.files import header, write_json
from spherejax.io.formats import parse_errors
from spherejax.tracks.rotation import diagnostics
from spherejax.tracks.rotation.likelihood import Maximum, maximise
from spherejax.tracks.rotation.steps import steps_of
from spherejax.tracks.rotation.uncertainty import Principal

_KIND, _VERSION = "rotation", 1


@dataclass(frozen=True, eq=False)
class RotationEstimate:
    """The tensor D_r in the body frame, in rad² per unit of time, with 95% intervals.

    Attributes:
        tensor, interval: D_r, and each entry's lower and upper limit, of shape (3, 3, 2).
        principal_values, principal_interval: its eigenvalues, rising, and their limits.
        axes: the principal axes in the body frame, as the columns of a rotation matrix.
        axes_error: the half-angle of a 95% cone about each axis, or π/2 if it is undetermined.
        n_tracks, n_steps: how many were used.
        correlation: that of successive steps about each axis, which is 0 for Brownian motion.
        log_likelihood: at the maximum, relative to uniformly random orientations.
        misfit: a sentence for each way in which the motion is not Brownian.
        notes: a sentence for each thing that could not be found.

    >>> import numpy as np, spherejax as sj
    >>> from scipy.spatial.transform import Rotation
    >>> turns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.04], (500, 3))
    >>> pairs = [Rotation.from_rotvec([[0, 0, 0], turn]) for turn in turns]
    >>> estimate = sj.tracks.estimate_rotation(pairs, 1.0)
    >>> estimate.n_steps, estimate.misfit, estimate.notes
    (500, (), ())
    """

    tensor: np.ndarray
    interval: np.ndarray = field(repr=False)
    principal_values: np.ndarray
    principal_interval: np.ndarray
    axes: np.ndarray
    axes_error: np.ndarray
    n_tracks: int
    n_steps: int
    correlation: np.ndarray = field(repr=False)
    log_likelihood: float = field(repr=False)
    misfit: tuple[str, ...]
    notes: tuple[str, ...]

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate atomically.

        Args:
            path: a .json file.

        >>> import jax, spherejax as sj
        >>> turns = 0.1 * jax.random.normal(jax.random.key(0), (99, 2, 3))
        >>> pairs = sj.Rotations().from_rotation_vector(turns)
        >>> sj.tracks.estimate_rotation(pairs, 1.0).save("rotation.json")
        """
        if Path(path).suffix.lower() != ".json":
            raise ValueError(f"path must end in .json, got {path}")
        write_json(path, header(_KIND, _VERSION) | vars(self))

    @classmethod
    @public_host
    def load(cls, path: str | os.PathLike[str]) -> "RotationEstimate":
        """Read an estimate.

        Args:
            path: a file that `save` wrote.

        >>> import jax, spherejax as sj
        >>> turns = 0.1 * jax.random.normal(jax.random.key(0), (99, 2, 3))
        >>> pairs = sj.Rotations().from_rotation_vector(turns)
        >>> sj.tracks.estimate_rotation(pairs, 1.0).save("rotation.json")
        >>> sj.tracks.RotationEstimate.load("rotation.json").n_steps
        99
        """
        content = Path(path).read_bytes()
        with parse_errors(Path(path), "a rotation estimate"):
            document = json.loads(content)
            if not isinstance(document, dict) or document.get("format") != f"spherejax.{_KIND}":
                raise ValueError(f'its "format" is not "spherejax.{_KIND}"')
            if document["version"] != _VERSION:
                raise ValueError(f"it has the version {document['version']}: upgrade spherejax")
            stored = {item.name: document[item.name] for item in fields(cls)}
            for name in (item.name for item in fields(cls) if item.type is np.ndarray):
                stored[name] = np.array(stored[name], float)
            for name in "interval", "principal_interval":  # JSON has no infinity
                stored[name][np.isnan(stored[name])] = np.inf
            for name in "misfit", "notes":
                stored[name] = tuple(stored[name])
            return cls(**stored)


@public_host
@masked_as_missing("orientations", "times")
def estimate_rotation(
    orientations: Numbers, times: Numbers, *, scalar_first: bool = False, every: int = 1
) -> RotationEstimate:
    """Fit the rotational diffusion tensor D_r of a rigid body by maximum likelihood.

    The rotation R from one frame to the next has the density Σ (2l + 1)·tr(exp(−Δt·Hₗ)·Dˡ(R)),
    with Hₗ = Σ D_ij·J_i·J_j and Wigner's matrices Dˡ. A short turn has the covariance 2·D_r·Δt.
    There is a warning if the frames are too far apart, or the motion is not Brownian.

    Args:
        orientations: rotations from body to laboratory coordinates: quaternions of either sign,
            of shape (frames, 4), matrices of shape (frames, 3, 3), or a SciPy `Rotation`. Several
            tracks are a list of those, or a leading axis. A NaN or masked frame is a gap.
        times: the time of each frame, shared or for each track, or one frame interval.
        scalar_first: whether quaternions are (w, x, y, z), and not (x, y, z, w).
        every: use only one frame in so many, to get past inertia or measurement noise.

    >>> import jax, spherejax as sj
    >>> body = {"space": sj.Rotations(), "diffusivity": [1.0, 1.0, 4.0], "keep": "paths"}
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 0, 1], 4.0, 200, n_walkers=100, **body)
    >>> estimate = sj.tracks.estimate_rotation(run.paths.swapaxes(0, 1), 0.01)  # Δt = Δτ/2
    >>> print(estimate.principal_values.round())
    [1. 1. 4.]
    """
    if not isinstance(scalar_first, bool | np.bool_):
        raise TypeError(f"scalar_first must be True or False, got {scalar_first!r}")
    every = as_count("every", every)
    steps = steps_of(orientations, times, scalar_first, every)
    maximum = maximise(steps)
    covariance = np.linalg.inv(maximum.information)
    principal = Principal.of(maximum.factor, covariance)
    fastest = principal.values[2], principal.value_intervals()[2, 1]
    far_apart = diagnostics.frames_far_apart(steps, *fastest)
    correlation, misfit = diagnostics.correlated_steps(steps, principal.axes, every)
    misfit += diagnostics.repeated_frames(steps)
    doubts = far_apart or _numerical_doubts(maximum)
    if not far_apart and maximum.converged and diagnostics.has_heavy_tails(maximum):
        influence = covariance @ maximum.likelihood.scores
        principal = Principal.of(maximum.factor, influence @ influence.T)
        misfit.append(
            "Long steps are too common for one tensor, so the intervals were widened: look for "
            "outliers, flips between equivalent orientations, or bodies that differ."
        )
    for sentence in (*doubts, *misfit):
        warn(sentence)
    limits = principal.value_intervals()
    if far_apart:
        limits[principal.ties()[2], 1] = np.inf
    return RotationEstimate(
        tensor=principal.tensor,
        interval=principal.tensor_interval(),
        principal_values=principal.values,
        principal_interval=limits,
        axes=principal.axes,
        axes_error=principal.axis_errors(),
        n_tracks=len(np.unique(steps.track)),
        n_steps=len(steps.elapsed),
        correlation=correlation,
        log_likelihood=float(maximum.likelihood.log_density.sum()),
        misfit=tuple(misfit),
        notes=tuple(doubts or _undetermined_axes(principal)),
    )


def _numerical_doubts(maximum: Maximum) -> list[str]:
    error = maximum.likelihood.error
    if (count := np.count_nonzero(error > 0.01)) > 0.001 * len(error):
        return [
            f"The likelihood of {count:,} of {len(error):,} steps is only approximate, since they "
            "are very long for so unequal a tensor: take frames more often, or remove outliers."
        ]
    if not maximum.converged:
        return ["The fit found no clear maximum, so the tensor is unreliable: give more frames."]
    return []


def _undetermined_axes(principal: Principal) -> list[str]:
    if not (tied := principal.ties().sum(1) > 1).any():
        return []
    which = "three" if tied.all() else "two lowest" if tied[0] else "two highest"
    return [
        f"The {which} principal values may be equal, so their axes are undetermined. Sorting "
        f"pushes such values apart: their mean, {principal.values[tied].mean():.4g}, is free of "
        "that bias."
    ]
