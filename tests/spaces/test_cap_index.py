"""The index of many caps, against brute force in NumPy and against the scan."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.spaces.cap_index import build
from spherejax.spaces.cap_index.caps import IndexedCaps, indexed
from spherejax.spaces.regions import checked_region

from mesh_samples import BALL
from support import UNCHECKED, compilations

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, COUNT, POINTS = jax.random.key(0), 600, 4096
SPHERE, MESH = sj.Sphere(2), sj.Mesh(BALL.vertices, BALL.faces)
SPACES = {
    "circle": sj.Sphere(1),
    "sphere": SPHERE,
    "3-sphere": sj.Sphere(3),
    "rotations": sj.Rotations(),
    "implicit": sj.ImplicitSurface(lambda x: (x**2).sum() - 1),
    "mesh": MESH,
}


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def spread(random, space, count):
    if space is not MESH:
        return unit(random.normal(size=(count, space._width)))
    triangles = BALL.triangles[random.integers(len(BALL.faces), size=count)]
    return (random.dirichlet(np.ones(3), count)[..., None] * triangles).sum(1)


def layout(name, space, seed=0):
    random = np.random.default_rng(seed)
    centers, spacing = spread(random, space, COUNT), 3 * COUNT ** (-1 / space.dim)
    angles = np.full(COUNT, spacing / 10)
    if name == "unequal":
        angles = spacing * 10 ** random.uniform(-3, 0, COUNT)
        angles[COUNT // 2] = 1.0
    if name == "overlapping":
        angles = spacing * random.uniform(1, 2, COUNT)
    if name == "duplicated":
        centers = centers[random.integers(COUNT // 2, size=COUNT)]
        angles *= random.integers(1, 3, COUNT)
    if name == "clustered":
        scatter = 10 ** random.uniform(-3, -1, (COUNT, 1)) * random.normal(size=centers.shape)
        centers, angles = unit(centers[np.arange(COUNT) % 12] + scatter), angles / 100
    if name == "one side":
        centers[:, 0] = abs(centers[:, 0])
    return sj.Cap(centers, angles)


def with_index(cap, space, dtype):
    return indexed(checked_region("absorb", cap, space._ready(dtype), dtype), space, dtype)


def distances(space, x, cap):
    """From each point to each cap, in float64."""
    x, centers = np.asarray(x, float)[:, None], np.asarray(cap.center, float)
    near = np.linalg.norm(x - centers, axis=-1)
    if isinstance(space, sj.Sphere | sj.Rotations):
        near = 2 * np.arctan2(near, np.linalg.norm(x + centers, axis=-1))
    if isinstance(space, sj.Rotations):
        near = 2 * np.minimum(near, np.pi - near)
    return near - np.asarray(cap.angle, float)


@jax.jit
def search(cap, space, x, floor):
    """It takes the points as they are, even off the space."""
    geometry = space._geometry(jnp.ones((), x.dtype))
    return cap.index.least(lambda *ball: jnp.maximum(geometry.ball_rank(*ball), floor), x.T)


def lists_of(index, x):
    leaf, is_covered = jax.jit(type(index)._leaf)(index, x.T)
    ends = zip(index.starts[leaf], index.starts[leaf + 1], np.asarray(is_covered), strict=True)
    return [index.members[first : last if covered else first] for first, last, covered in ends]


def assert_nearest(found, signed, dtype):
    """Only caps that tie within rounding may be confused, and exact ties go to the first."""
    rows = np.arange(len(signed))
    expected = signed.argmin(1)
    excess = signed[rows, found] - signed[rows, expected]
    assert excess.max() <= 16 * np.finfo(dtype).eps
    assert ((found == expected) | (excess > 0)).all()
    assert (found == expected).mean() > 0.98


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_the_index_agrees_with_brute_force(space, dtype):
    random = np.random.default_rng(1)
    for name in "even", "unequal", "overlapping", "duplicated", "clustered", "one side":
        cap = with_index(layout(name, space), space, dtype)
        if not isinstance(cap, IndexedCaps):
            assert name == "clustered"
            continue
        x = spread(random, space, POINTS)
        x[:COUNT] = unit(cap.center + cap.angle[:, None] * random.normal(size=cap.center.shape))
        x = x.astype(dtype)
        signed, lists = distances(space, x, cap), lists_of(cap.index, x)
        # One point without a list makes its batch scan, which would hide a wrong list.
        listed = np.flatnonzero([len(members) for members in lists])
        assert len(listed) > POINTS / (2 if name in ("even", "unequal") else 10), name
        for rows in np.resize(listed, POINTS), np.arange(POINTS):
            for floor in -np.inf, 0:
                found = np.asarray(search(cap, space._ready(dtype), x[rows], dtype(floor)))
                assert_nearest(found, np.maximum(signed[rows], floor), dtype)


def test_caps_that_tie_on_the_edges_of_cells_are_all_listed(dtype):
    steps = np.mgrid[-6:7, -6:7, -6:7].reshape(3, -1).T
    cap = sj.Cap(unit(steps[abs(steps).max(1) == 6]), 0.02)
    steps = np.mgrid[-12:13, -12:13, -12:13].reshape(3, -1).T
    x, cap = unit(steps[abs(steps).max(1) == 12]).astype(dtype), with_index(cap, SPHERE, dtype)
    for signed, members in zip(distances(SPHERE, x, cap), lists_of(cap.index, x), strict=True):
        assert set(np.flatnonzero(signed <= signed.min() + 8 * np.finfo(dtype).eps)) <= set(members)


@pytest.mark.parametrize("name", ["sphere", "implicit"])
def test_a_lost_point_gets_the_first_cap_and_a_stray_one_the_nearest(name):
    space = SPACES[name]._ready(np.float32)
    cap = with_index(layout("even", space), space, np.float32)
    x = spread(np.random.default_rng(1), space, POINTS).astype(np.float32)
    x[0], x[1, 2], x[2, 0] = np.nan, np.nan, np.inf
    for stray in (1,) if space is SPHERE else (1, 0.1, 5):
        x[3] = stray * unit(x[3])
        found = np.asarray(search(cap, space, x, np.float32(-np.inf)))
        assert not found[:3].any()
        assert_nearest(found[3:], distances(space, x[3:], cap), np.float32)


@pytest.mark.parametrize(("name", "most"), [("sphere", 8), ("rotations", 24), ("mesh", 24)])
def test_a_walker_tries_few_caps_and_layouts_share_their_shapes(name, most):
    space = SPACES[name]
    even, other = (with_index(layout(n, space), space, np.float32) for n in ("even", "unequal"))
    assert even._candidates <= most
    assert (~even | sj.Cap(even.center[:3], even.angle[:3]))._candidates == even._candidates + 3
    x = spread(np.random.default_rng(1), space, POINTS).astype(np.float32)
    lengths = [len(members) for members in lists_of(even.index, x)]
    assert 0 < min(lengths) <= max(lengths) <= 2 * most
    assert jax.tree.map(np.shape, even.index) == jax.tree.map(np.shape, other.index)
    assert {np.asarray(leaf).dtype.itemsize for leaf in jax.tree.leaves(even.index)} == {4}


def test_the_count_of_candidates_covers_the_gaps_between_clusters_on_a_mesh():
    cap = with_index(layout("clustered", MESH), MESH, np.float32)
    x = spread(np.random.default_rng(1), MESH, POINTS).astype(np.float32)
    tried = np.array([len(members) or COUNT for members in lists_of(cap.index, x)])
    assert (tried > cap._candidates).mean() < 0.003


def test_the_scan_serves_where_an_index_cannot():
    cap, random = layout("even", SPHERE), np.random.default_rng(0)
    tight = sj.Cap(unit([0, 0, 1] + 1e-7 * random.normal(size=(COUNT, 3))), 0.1)
    for region, space in [
        (sj.Cap(cap.center[:100], 0.01), SPHERE),
        (tight, SPHERE),
        (layout("even", sj.Sphere(4)), sj.Sphere(4)),
        (sj.Cap(cap.center, 0.01), sj.Angles(3)),
    ]:
        region = with_index(region, space, np.float32)
        assert type(region) is sj.Cap
        assert region._candidates == len(region.center)
    traced = jax.eval_shape(lambda cap: with_index(cap, SPHERE, np.float32), cap)
    assert type(traced) is sj.Cap


def test_an_index_is_built_once_and_follows_a_change_in_place():
    cap = layout("even", SPHERE)
    first = with_index(cap, SPHERE, np.float32).index
    assert with_index(layout("even", SPHERE), SPHERE, np.float32).index is first
    cap.center[7] *= -1
    assert with_index(cap, SPHERE, np.float32).index is not first
    assert b"cap_index" not in pickle.dumps(sj.Stepper(absorb=cap))


@pytest.fixture
def scanning(monkeypatch):
    """Run a function without any index."""

    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(build, "FEWEST_CAPS", np.inf)
            return function()

    return run


def test_a_passage_is_that_of_the_scan_and_a_sweep_compiles_once(scanning):
    def passage(name):
        return sj.first_passage(KEY, [0, 0, 1], layout(name, SPHERE, seed=2), n_walkers=256)

    hits, expected = passage("even"), scanning(lambda: passage("even"))
    assert (hits.region == expected.region).mean() > 0.95
    assert len(set(np.asarray(hits.region))) > 5
    assert not compilations(lambda: passage("clustered"))


def test_a_checkpoint_without_an_index_resumes_with_one(scanning, tmp_path):
    options = {"n_walkers": 256, "checkpoint": tmp_path / "walk.npz", **UNCHECKED}
    walk = partial(sj.simulate, KEY, [0, 0, 1], 0.01, 4, **options)
    saved = scanning(lambda: walk(absorb=layout("even", SPHERE)))
    np.testing.assert_array_equal(walk(absorb=layout("even", SPHERE)).hit_times, saved.hit_times)
    with pytest.raises(ValueError, match="absorb"):
        walk(absorb=layout("even", SPHERE, seed=1))


def test_one_bad_traced_rate_is_noticed_beside_any_cap():
    @jax.jit
    def distance(rates):
        wall = sj.Reactive(sj.Cap(np.eye(3), 0.1), rates)
        geometry = SPHERE._geometry(jnp.ones(()))
        position = geometry.position_of(jnp.array([[0.8], [0.6], [0]]))
        return with_index(wall, SPHERE, np.float32)._signed_distance(geometry, position)[0]

    assert np.isfinite(distance(np.array([0, np.inf, 1])))
    assert np.isnan(distance(np.array([1, 1, -1.0])))
