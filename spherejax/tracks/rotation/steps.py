"""Checks measured orientations and their times, and finds the rotation from each to the next."""

from typing import NamedTuple

import numpy as np

from spherejax._core.checks import Numbers, is_traced, require_positive
from spherejax.spaces.base import TOLERANCE

_FEWEST_STEPS = 10


class Steps(NamedTuple):
    """The steps of all tracks, in order."""

    turns: np.ndarray  # rotation vectors in the body frame, a row each
    elapsed: np.ndarray
    track: np.ndarray


def steps_of(orientations: Numbers, times: Numbers, scalar_first: bool, every: int) -> Steps:
    """A step spans any missing frames. Of the frames that are present, one in `every` is used."""
    from scipy.spatial.transform import Rotation

    if is_traced(orientations, times):
        raise TypeError("orientations and times cannot be traced: estimate outside jit and grad")
    tracks, found = _tracks(orientations, scalar_first), []
    for n, (frames, clock) in enumerate(zip(tracks, _clocks(times, tracks), strict=True)):
        where = f" of track {n}" if len(tracks) > 1 else ""
        is_missing = np.isnan(frames).any(tuple(range(1, frames.ndim))) | np.isnan(clock)
        present = np.flatnonzero(~is_missing)
        _require_rotations(frames[present], present, where)
        _require_rising(clock[present], present, where)
        if len(used := present[::every]) < 2:
            continue
        convert = Rotation.from_matrix if frames.ndim == 3 else Rotation.from_quat
        rotations = convert(frames[used])
        turns = (rotations[:-1].inv() * rotations[1:]).as_rotvec()
        found.append((turns, np.diff(clock[used]), np.full(len(turns), n)))
    if (count := sum(len(turns) for turns, _, _ in found)) < _FEWEST_STEPS:
        raise ValueError(
            f"orientations must have at least {_FEWEST_STEPS} steps between frames to fit a "
            f"tensor, got {count}: give more frames" + (", or lower every" if every > 1 else "")
        )
    return Steps(*map(np.concatenate, zip(*found, strict=True)))


def _floats(name: str, value: Numbers) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} must be a regular array, or a list of one for each track"
        ) from None
    if not np.can_cast(array.dtype, float, "same_kind") or array.dtype == bool:
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array.astype(float)


def _is_frame(shape: tuple[int, ...]) -> bool:
    return shape in ((4,), (3, 3))


def _tracks(orientations: Numbers, scalar_first: bool) -> list[np.ndarray]:
    """An array of matrices, or of quaternions with the scalar last, for each track."""

    def as_array(value: Numbers) -> np.ndarray:
        return _floats("orientations", value.as_matrix() if hasattr(value, "as_matrix") else value)

    is_list = isinstance(orientations, list | tuple) and len(orientations) > 0
    if is_list:
        tracks = [as_array(item) for item in orientations]
        if _is_frame(tracks[0].shape) or not tracks[0].ndim:
            tracks = [as_array(tracks)]
    else:
        whole = as_array(orientations)
        tracks = list(whole) if _is_frame(whole.shape[2:]) else [whole]
    for frames in tracks:
        if not _is_frame(frames.shape[1:]):
            raise ValueError(
                "orientations must have the shape (frames, 4) or (frames, 3, 3) for each track, "
                f"got {frames.shape}"
            )
    return [np.roll(a, -1, 1) if scalar_first and a.ndim == 2 else a for a in tracks]


def _clocks(times: Numbers, tracks: list[np.ndarray]) -> list[np.ndarray]:
    """The time of each frame of each track."""
    if isinstance(times, list | tuple) and len(times) and np.ndim(times[0]):
        clocks = [_floats("times", clock) for clock in times]
    elif (given := _floats("times", times)).ndim == 0:
        require_positive(times=given)
        return [given * np.arange(len(frames)) for frames in tracks]
    else:
        clocks = [given] * len(tracks) if given.ndim == 1 else list(given)
    if len(clocks) != len(tracks):
        raise ValueError(
            f"times has {len(clocks)} rows for {len(tracks)} tracks: give a row for each track, "
            "with tracks along the first axis of orientations"
        )
    for clock, frames in zip(clocks, tracks, strict=True):
        if clock.shape != frames.shape[:1]:
            raise ValueError(
                f"times has the shape {clock.shape} for a track of {len(frames)} frames: give a "
                "time for each frame or one frame interval, with tracks along the first axis"
            )
    return clocks


def _require_rotations(frames: np.ndarray, numbers: np.ndarray, where: str) -> None:
    with np.errstate(all="ignore"):
        if frames.ndim == 2:
            length = np.linalg.norm(frames, axis=1)
            faults = {"is no unit quaternion: normalise it": abs(length - 1) <= TOLERANCE}
        else:
            error = abs(frames @ frames.swapaxes(1, 2) - np.eye(3)).max((1, 2))
            faults = {
                "is not orthogonal: remove any scale or shear": error <= 2 * TOLERANCE,
                "is a reflection: reverse one of the body's axes": np.linalg.det(frames) > 0,
            }
    for fault, is_good in faults.items():
        if not is_good.all():
            first = is_good.argmin()
            raise ValueError(
                f"orientations must be rotations, but frame {numbers[first]}{where}, "
                f"{frames[first].round(4).tolist()}, {fault}, or mark the frame as missing with NaN"
            )


def _require_rising(clock: np.ndarray, numbers: np.ndarray, where: str) -> None:
    if np.isinf(clock).any():
        raise ValueError(f"times{where} must be finite, got {clock[np.isinf(clock)][0]}")
    if not (rises := np.diff(clock) > 0).all():
        n = rises.argmin()
        raise ValueError(
            f"times must rise, but frame {numbers[n + 1]}{where} is at {clock[n + 1]:.9g}, after "
            f"{clock[n]:.9g}: sort the frames, drop repeats, and give separate tracks as a list"
        )
