"""`estimate_rotation` on orientations that SciPy composes from many small turns."""

import json

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spherejax as sj
from spherejax.tracks import RotationEstimate, estimate_rotation

from support import FIXTURES

AXES = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def walked(values, tracks=4, frames=100, parts=8, seed=0):
    """Quaternions and uneven times, for a tensor with these principal values along `AXES`."""
    rng = np.random.default_rng(seed)
    gaps = rng.uniform(0.5, 1.5, (frames, tracks))
    spread = np.sqrt(2 * gaps.reshape(-1, 1) * values / parts)
    steps = Rotation.identity(gaps.size)
    for _ in range(parts):
        steps = steps * Rotation.from_rotvec(rng.normal(0, spread) @ AXES.T)
    path = [Rotation.from_quat(rng.normal(size=(tracks, 4)))]
    for step in steps.as_quat().reshape(frames, tracks, 4)[1:]:
        path.append(path[-1] * Rotation.from_quat(step))
    return np.stack([r.as_quat() for r in path], 1), gaps.cumsum(0).T


VALUES = np.array([1e-3, 3e-3, 9e-3])
Q, T = walked(VALUES)
MATRICES = Rotation.from_quat(Q.reshape(-1, 4)).as_matrix().reshape(4, -1, 3, 3)


def standard_errors(found, interval, truth):
    return abs(found - truth) / (np.diff(interval)[..., 0] / 3.92)


@pytest.mark.parametrize("step", [1e-4, 1.0])
def test_the_tensor_is_found_where_a_gaussian_fails(step):
    values = np.array([1, 3, 6]) * step**2 / 20
    q, t = walked(values, 200, 30, parts=32)
    fit = estimate_rotation(q, t)
    assert standard_errors(fit.tensor, fit.interval, (AXES * values) @ AXES.T).max() < 3.5
    assert standard_errors(fit.principal_values, fit.principal_interval, values).max() < 3.5
    assert (abs((fit.axes * AXES).sum(0)) > np.cos(1.7 * fit.axes_error)).all()
    assert fit.axes_error.max() < 0.1 and np.linalg.det(fit.axes) == pytest.approx(1)
    assert (fit.n_tracks, fit.n_steps, fit.misfit, fit.notes) == (200, 5800, (), ())
    before, after = (Rotation.from_quat(a.reshape(-1, 4)) for a in (q[:, :-1], q[:, 1:]))
    gaussian = ((before.inv() * after).as_rotvec() @ AXES) ** 2 / (2 * np.diff(t).reshape(-1, 1))
    errors = standard_errors(gaussian.mean(0), fit.principal_interval, values)
    assert (errors.max() > 6) == (step == 1)


@pytest.mark.slow
def test_a_walk_of_the_library_gives_its_tensor_back():
    tensor = (AXES * [1.0, 1.0, 4.0]) @ AXES.T
    body = {"space": sj.Rotations(), "diffusivity": tensor, "keep": "paths"}
    run = sj.simulate(jax.random.key(0), [0, 0, 0, 1], 2.0, 50, n_walkers=100, **body)
    fit = estimate_rotation(run.paths.swapaxes(0, 1), run.times / 2)
    assert fit.tensor.dtype == np.float64
    assert standard_errors(fit.tensor, fit.interval, tensor).max() < 3.5
    assert "two lowest" in fit.notes[0] and (fit.axes_error[:2] == np.pi / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("ratios", [[1, 1, 1], [1, 1.3, 5]])
def test_intervals_cover_at_and_near_equal_values(ratios):
    values = 1e-5 * np.array(ratios)
    q, t = walked(values, 150, 200, parts=1)
    fits = [estimate_rotation(*data) for data in zip(q, t, strict=True)]
    low, high = np.array([fit.principal_interval for fit in fits]).T
    assert ((values > low.T) & (values < high.T)).mean(0).min() > 0.9
    assert np.median(high / low) < 1.7
    if ratios == [1, 1, 1]:  # plain Wald intervals would not cover
        logs = np.log([fit.principal_values / values for fit in fits])
        assert (abs(logs[:, 0]) < 1.96 * (2 / 199) ** 0.5).mean() < 0.8


def test_every_form_of_input_gives_one_answer():
    expected, signs = estimate_rotation(Q, T).tensor, np.resize([1, -1, -1], (4, 100, 1))
    laboratory = [Rotation.from_rotvec([1, 2, 0]) * Rotation.from_quat(q) for q in Q]
    for fit in (
        estimate_rotation(Q * signs, T.tolist()),
        estimate_rotation(np.roll(Q, 1, -1).tolist(), list(T), scalar_first=True),
        estimate_rotation(MATRICES, T),
        estimate_rotation(laboratory, T),
    ):
        np.testing.assert_allclose(fit.tensor, expected, rtol=1e-6)
    shared = estimate_rotation(Q, 1e-12 * np.arange(100)).tensor
    np.testing.assert_allclose(shared, 1e12 * estimate_rotation(Q, 1).tensor, rtol=1e-6)
    one = estimate_rotation(MATRICES[0].tolist(), T[0].tolist())
    np.testing.assert_allclose(one.tensor, estimate_rotation(Q[0], T[0]).tensor, rtol=1e-6)


def test_missing_frames_are_gaps():
    kept = np.random.default_rng(0).random(T.shape) > 0.3
    kept[3] = False
    ragged = ([row[k] for row, k in zip(a, kept, strict=True)] for a in (Q, T))
    expected = estimate_rotation(*ragged)
    assert (expected.n_tracks, expected.n_steps) == (3, kept.sum() - 3)
    for data in (
        (np.where(kept[..., None], Q, np.nan), T),
        (np.ma.array(Q, mask=np.repeat(~kept[..., None], 4, 2)), T),
        (Q, np.ma.array(T, mask=~kept)),
    ):
        np.testing.assert_array_equal(estimate_rotation(*data).tensor, expected.tensor)


def test_frames_that_are_too_far_apart():
    with pytest.warns(UserWarning, match="too far apart"):
        fit = estimate_rotation(*walked([0.3, 0.5, 6], parts=32))
    assert fit.principal_interval[2, 1] == np.inf and (fit.principal_values > 0).all()


@pytest.mark.parametrize("cause", ["noise", "inertia"])
def test_correlated_steps_are_reported_and_thinned_away(cause):
    rng = np.random.default_rng(0)
    turns = rng.normal(0, 0.01, (20_000, 3))
    if cause == "inertia":
        turns = (turns + np.roll(turns, 1, 0)) / 2
    path = Rotation.from_rotvec(turns).as_matrix()
    for n in range(1, len(path)):
        path[n] = path[n - 1] @ path[n]
    if cause == "noise":
        path = path @ Rotation.from_rotvec(rng.normal(0, 0.007, turns.shape)).as_matrix()
    with pytest.warns(UserWarning, match=f"{cause}.*every=4"):
        fit = estimate_rotation(path, 1)
    assert abs(np.log(fit.principal_values / 5e-5)).min() > 0.5
    np.testing.assert_allclose(fit.correlation, 0.5 if cause == "inertia" else -0.25, atol=0.03)
    thinned = estimate_rotation(path, 1, every=32)
    assert standard_errors(thinned.tensor, thinned.interval, 5e-5 * np.eye(3)).max() < 3.5


def test_flips_and_copied_frames_are_reported():
    flipped, copied = MATRICES.copy(), Q.copy()
    flipped[0, 50:] *= [1, -1, -1]
    copied[:, 10::10] = copied[:, 9:-1:10]
    with pytest.warns(UserWarning) as caught:
        estimate_rotation(flipped, T)
    assert any("flips" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning, match="does not turn at all"):
        estimate_rotation(copied, T)


@pytest.mark.parametrize(
    ("orientations", "times", "message"),
    [
        (1.1 * Q, T, "frame 0 of track 0.*no unit quaternion"),
        (np.where(Q > 0.9, np.inf, Q), T, "no unit quaternion"),
        (-MATRICES, T, "is a reflection"),
        (2 * MATRICES[0], T[0], "not orthogonal"),
        (Q[..., :3], T, "must have the shape"),
        ([], 1, "must have the shape"),
        ("run.xtc", 1, "real numbers"),
        (Q, T[:, ::-1], "times must rise"),
        (Q, T[:3], "3 rows for 4 tracks"),
        (Q, T[0, 1:], "a time for each frame"),
        (Q, 0, "times must be positive"),
        (Q, None, "real numbers"),
        (Q[0, :10], 1, "at least 10 steps"),
        (Q[[0] * 2][:, [0] * 20], 1, "never turn"),
        (Rotation.from_rotvec(np.outer(np.sin(T[0]), [1, 2, 0])), 1, "never turn"),
    ],
)
def test_bad_input_gets_one_line(orientations, times, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        estimate_rotation(orientations, times)
    assert "\n" not in str(caught.value)


def test_an_estimate_is_stored_whole(tmp_path):
    stored = RotationEstimate.load(FIXTURES / "rotation_v1.json")
    assert stored.principal_interval[2, 1] == np.inf and "far apart" in stored.notes[0]
    for fit in stored, estimate_rotation(Q, T):
        fit.save(path := tmp_path / "rotation.json")
        np.testing.assert_equal(vars(RotationEstimate.load(path)), vars(fit))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        RotationEstimate.load(path)
    with pytest.raises(ValueError, match="format"):
        RotationEstimate.load(FIXTURES / "tracks_v1.json")
