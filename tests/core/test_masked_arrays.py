"""A masked entry is honoured or refused, and the value under it is never read."""

import dataclasses
import inspect
import re
import runpy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax._core.functions import like, traced

from support import OCTAHEDRON, ROOT, near_points

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, NORTH, MESH = jax.random.key(0), [0, 0, 1.0], sj.Mesh(*OCTAHEDRON)
PUBLIC = dict(runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["public_objects"]())
HIDDEN = np.ma.array([0.25, 7.5, 0.5], mask=[False, True, False])
X = near_points(sj.Sphere(2), 8, np.float32)
KEPT = np.arange(8) != 3
ONE_MASKED = np.ma.array(X, mask=np.arange(24).reshape(8, 3) == 10)
# The tests below show what a mask means in each of these.
HONOURED = {
    "sj.kernel_density": {"points"},
    "sj.log_kernel_density": {"points"},
    "sj.fit.bandwidth": {"points"},
    "sj.fields.SurfaceDensity.of": {"points"},
    "sj.smooth": {"image"},
    "sj.plot.smoothed": {"before", "after"},
    "sj.tracks.from_lonlat": {"lon", "lat", "time", "track", "error", "quality"},
    "sj.tracks.estimate_rotation": {"orientations", "times"},
    "sj.tracks.from_xyz": {"points", "time", "track", "error", "quality"},
}


class Variable:
    """Like a variable of a netCDF file, it converts to a masked array."""

    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


def is_record(item):
    """It only holds what it is given, and the function that takes it does the screening."""
    is_plain = dataclasses.is_dataclass(item) and not hasattr(item, "__post_init__")
    return inspect.isclass(item) and (is_plain or issubclass(item, tuple))


# These check their arguments as they are built, each in its own order.
CHECKED_RECORDS = {
    "sj.Angles": lambda a: sj.Angles(a[1]),
    "sj.Hyperbolic": lambda a: sj.Hyperbolic(a[1]),
    "sj.Sphere": lambda a: sj.Sphere(np.ma.array(2, mask=True)),
    "sj.Rotations": None,
    "sj.fit.Fit": lambda a: sj.fit.Fit(*[None] * 6, a, sj.Sphere(2), None),
    "sj.Stepper": lambda a: sj.Stepper(absorb=sj.Cap(a, 1.0)),
    "sj.Checkpoint": lambda a: sj.simulate(
        KEY, NORTH, 1, checkpoint=sj.Checkpoint("walk.npz", np.ma.array(1.0, mask=True))
    ),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_of_the_interface_refuses_a_masked_entry(name):
    item = PUBLIC[name]
    if name in CHECKED_RECORDS:
        if build := CHECKED_RECORDS[name]:
            with pytest.raises(ValueError, match="has masked entries"):
                build(HIDDEN)
        return
    signature = inspect.signature(item.__init__ if "HeatKernel" in name else item)
    blank = dict.fromkeys(n for n in signature.parameters if n[0] != "_")
    call = item.__init__ if "HeatKernel" in name else item
    if name.startswith("sj.Stepper."):
        call, _ = partial(item, sj.Stepper()), blank.pop("self")
    for argument in blank.keys() - HONOURED.get(name, set()):
        for value in HIDDEN, np.ma.masked, [[1, 2, 3], HIDDEN], (1, HIDDEN[1]), Variable(HIDDEN):
            given = blank | {argument: value}
            if not is_record(item):
                with pytest.raises(ValueError, match=rf"^{argument}\S* has masked entries"):
                    call(**given)
            elif not isinstance(value, Variable):
                hidden = {n: None for n in signature.parameters if n[0] == "_"}
                with pytest.raises(ValueError, match=r"^run\S+ has masked entries"):
                    sj.plot.walk(item(**given, **hidden))


def test_the_refusal_names_the_place():
    with pytest.raises(ValueError, match=re.escape("absorb[1].region.angle has masked entries (1")):
        traps = [sj.Cap(NORTH, 1), sj.Reactive(sj.Cap(np.eye(3), HIDDEN), 1)]
        sj.first_passage(KEY, NORTH, traps)
    rows = np.empty(2, object)
    rows[:] = [HIDDEN, HIDDEN]
    with pytest.raises(ValueError, match=re.escape("faces[0] has masked")):
        sj.Mesh(np.eye(3), rows)


def test_arrays_with_nothing_masked_work_wherever_they_are():
    mesh = sj.Mesh(*map(np.ma.array, OCTAHEDRON))
    assert type(mesh.vertices) is np.ndarray and (mesh.faces == MESH.faces).all()
    assert sj.Sphere(np.ma.array(2)) == sj.Sphere(2)
    cap = sj.Cap(np.ma.array(NORTH), np.ma.array(0.1))
    pull = jax.tree_util.Partial(jnp.dot, np.ma.array(NORTH))
    state = sj.Stepper(absorb=cap, potential=pull).init([np.ma.array(NORTH), [1, 0, 0]])
    assert state.alive.tolist() == [False, True]


@pytest.mark.parametrize(
    ("points", "weights"),
    [
        (ONE_MASKED, np.arange(1.0, 9)),
        (list(ONE_MASKED), list(range(1, 9))),
        ([list(row) for row in ONE_MASKED], np.arange(1, 9)),
        (Variable(ONE_MASKED), jnp.arange(1, 9)),
        (X, np.ma.array(np.where(KEPT, np.arange(1, 9), -999), mask=~KEPT)),
    ],
)
def test_a_density_leaves_masked_rows_out(points, weights):
    shares = np.arange(1, 9) * KEPT / (np.arange(1, 9) @ KEPT)
    expected = np.exp(sj.log_prob(X[3], X, 0.1)) @ shares
    assert sj.kernel_density(points, 0.1, at=X[3], weights=weights) == pytest.approx(expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: sj.log_kernel_density(x, 0.1, at=NORTH),
        lambda x: sj.kernel_density(x, 0.1, shape=(4, 8)),
        lambda x: jax.grad(lambda tau: sj.kernel_density(x, tau, at=NORTH))(0.1),
        lambda x: sj.kernel_density(x / abs(X).sum(1)[KEPT | (len(x) == 8), None], 1, space=MESH),
        lambda x: sj.fields.SurfaceDensity.of(x, MESH).values,
        sj.fit.bandwidth,
    ],
)
def test_every_estimate_from_points_leaves_masked_rows_out(function):
    np.testing.assert_allclose(function(ONE_MASKED), function(X[KEPT]), rtol=1e-5)


def test_points_that_are_all_masked_or_do_not_match_are_refused():
    with pytest.raises(ValueError, match="every row is masked in points"):
        sj.kernel_density(np.ma.masked_all((2, 3)), 0.1, at=NORTH)
    with pytest.raises(ValueError, match="points has masked"):
        sj.kernel_density(ONE_MASKED, 0.1, at=NORTH, weights=[1, 2])
    with pytest.raises(ValueError, match="at has masked"):
        sj.kernel_density(ONE_MASKED, 0.1, at=ONE_MASKED)


def test_smoothing_takes_masked_values_as_missing():
    values = np.ma.masked_equal([[1], [1], [-999], [1], [1], [1]], -999)
    for given in values, list(values), [[v] for v in values[:, 0]]:
        after = sj.smooth(given, 0.5, space=MESH)
        np.testing.assert_allclose(after[:, 0], [1, 1, np.nan, 1, 1, 1], rtol=1e-5)


@pytest.mark.slow
def test_a_masked_value_is_drawn_as_a_missing_one(tmp_path):
    values = np.ma.masked_equal([1.0, 2, -999, 1, 2, 1], -999)
    for name, given in ("masked.png", values), ("nan.png", values.filled(np.nan)):
        sj.plot.smoothed(given, given, MESH, path=tmp_path / name)
    assert (tmp_path / "masked.png").read_bytes() == (tmp_path / "nan.png").read_bytes()


DATES = np.datetime64("2020-01-01T00") + np.arange(8)


@pytest.mark.parametrize(
    ("argument", "values", "reason"),
    [
        ("lon", np.linspace(10, 11, 8), "no coordinates"),
        ("lat", np.arange(50, 58), "no coordinates"),
        ("time", np.arange(8), "no time"),
        ("time", DATES, "no time"),
        ("time", DATES.astype("M8[s]").astype(str), "no time"),
        ("time", DATES.astype(object), "no time"),
        ("track", np.repeat([4, 5], 4), "no track id"),
        ("track", np.repeat([2**60, 2**60 + 1], 4), "no track id"),
        ("track", np.repeat(["a", "b"], 4), "no track id"),
    ],
)
def test_tracks_drop_and_count_masked_fixes(argument, values, reason):
    plain = {"lon": np.linspace(10, 11, 8), "lat": np.linspace(50, 51, 8), "time": np.arange(8)}
    plain[argument] = values
    expected = sj.tracks.from_lonlat(**{name: a[KEPT] for name, a in plain.items()})
    masked = np.ma.array(values, mask=~KEPT)
    for given in masked, list(masked):
        tracks = sj.tracks.from_lonlat(**plain | {argument: given})
        assert tracks.dropped == {reason: 1}
        for field in "points", "time", "track", "names":
            np.testing.assert_array_equal(getattr(tracks, field), getattr(expected, field))


def test_tracks_drop_a_point_with_a_masked_coordinate():
    tracks = sj.tracks.from_xyz(list(ONE_MASKED), np.arange(8), radius=1, center=[0, 0, 0])
    assert tracks.time.tolist() == [0, 1, 2, 4, 5, 6, 7]


class Field:
    def __init__(self, values):
        self.raw, self.values = HIDDEN, values

    def __call__(self, x):
        return jnp.array(self.values) @ x


def from_a_global(x):
    return jnp.array(HIDDEN) @ x


@pytest.mark.parametrize(
    "function",
    [
        from_a_global,
        lambda x: 2 * from_a_global(x),
        jax.jit(from_a_global),
        lambda x, m=HIDDEN: jnp.asarray(m[1:], x.dtype) @ x[1:],
        lambda x, m={"a": HIDDEN}: np.asarray(m["a"] - 1) @ x,
        partial(lambda m, x: jnp.array(m) @ x, np.ma.masked_equal([0, 1, 1], 0)),
        lambda x: jnp.array([HIDDEN, HIDDEN]).sum(0) @ x,
        Field(HIDDEN),
        Field(HIDDEN).__call__,
        jax.tree_util.Partial(jnp.dot, HIDDEN),
        lambda x: HIDDEN @ x,
    ],
)
def test_a_function_that_reads_under_a_mask_is_refused(function):
    for build in (lambda f: sj.Stepper(potential=f), sj.ImplicitSurface):
        with pytest.raises(ValueError, match=r"masked.*filled"):
            build(function)


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x: HIDDEN.filled(7.5) @ x, 8.25),
        (lambda x: jnp.where(HIDDEN.mask, 0, jnp.array(HIDDEN)) @ x, 0.75),
        (lambda x: HIDDEN.mean() * jnp.array([0, 0, 1.0]) @ x, 0.375),
        (Field(HIDDEN.filled(7.5)), 8.25),
        (lambda x: HIDDEN.compressed() @ x[:2], 0.75),
    ],
)
def test_a_function_that_heeds_the_mask_is_accepted(function, value):
    assert traced("f", function, like("f4", 3))(np.ones(3, "f4")) == value
