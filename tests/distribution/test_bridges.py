"""Bridges against quadrature of the kernel, in polar coordinates that the samplers do not use."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import special, stats

import spherejax as sj
from spherejax.distribution.bridges import envelope, von_mises
from spherejax.distribution.bridges.elliptic import Elliptic
from spherejax.distribution.bridges.triangle import Ends
from spherejax.distribution.bridges.variates import Seeds

from support import ROOT, finished, near_points, python, standard_errors

KEY, PI, N = jax.random.key(26), np.pi, 20_000
SPHERE, TURNS, NORTH = sj.Sphere(2), sj.Rotations(), np.array([0.0, 0, 1])
slow = partial(pytest.param, marks=pytest.mark.slow)
# The distance between the ends, and the times before and after the point.
CLOSED = [
    (0, 0.3, 0.2),
    (0, 1e-8, 3e-8),
    (0.5, 0.005, 0.005),
    (2, 0.3, 0.7),
    (2, 4e-9, 6e-9),
    (1, 2, 1e-6),
    (3, 0.01, 0.01),
    (3.14, 0.02, 0.001),
    (PI - 2e-5, 5e-5, 5e-5),
    (PI, 4e-9, 6e-9),
    (PI, 1e-6, 0.01),
    (PI, 0.5, 0.8),
    (1, 100, 300),
]
OPEN = [(0, 0.3, 0.2), (0, 1e-8, 3e-8), (2, 4e-9, 6e-9), (2, 0.3, 0.7), (9, 1, 2), (4, 5, 1e-5)]


def ends_apart(space, distance, dtype):
    """Two points this far apart. Only opposite ones lie on an axis, where they are exact."""
    width = space.dim + 1
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(width, 2)))[0].T
    if space.curvature < 0:
        way = np.linalg.qr(axes[:, 1:].T)[0].T
        spatial = np.outer(np.sinh([-0.3 * distance, 0.7 * distance]), way[0]) * np.cosh(0.5)
        spatial += np.sinh(0.5) * np.outer([1, 1], way[1])
        return np.c_[np.sqrt(1 + (spatial**2).sum(1)), spatial].astype(dtype)
    angle = distance * np.sqrt(space.curvature)
    axes = np.eye(width) if distance == PI else axes
    cosine, sine = np.round([np.cos(angle), np.sin(angle)], 15)
    return np.array([axes[0], cosine * axes[0] + sine * axes[1]], dtype)


def polar(space, x0, x1, points):
    """The ends' distance, each point's from x0 and its angle from the way to x1, and the rest.

    The rest is the unit vector across that way. Rotations are measured as unit quaternions.
    """
    sign = np.sign(space.curvature)
    metric = np.r_[sign, np.ones(space.dim)]
    points = np.r_[x1[None], points].astype(float)
    x0, points = (a / np.sqrt(abs(a**2 @ metric))[..., None] for a in (x0.astype(float), points))
    if space == TURNS:
        points *= np.where(points @ x0 < 0, -1, 1)[:, None]
    chord = points - np.where(sign * points @ (metric * x0) < 0, -1, 1)[:, None] * x0
    tangent = chord - sign * (chord @ (metric * x0))[:, None] * x0
    sine = np.sqrt(np.maximum(tangent**2 @ metric, 0))
    r = np.arctan2(sine, points @ x0) if sign > 0 else np.arcsinh(sine)
    way = tangent[0] / sine[0] if sine[0] > 1e-15 else tangent[1] / sine[1]
    along = tangent[2:] @ (metric * way)
    across = tangent[2:] - along[:, None] * way
    size = np.sqrt(across**2 @ metric)
    return r[0], r[2:], np.arctan2(size, along), across / np.maximum(size, 1e-300)[:, None]


def nodes_between(edges):
    x, w = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def bin_edges(sample, longest):
    """Six bins of about equal mass. The outer ones reach far out, in three panels each."""
    low, *inner, high = np.quantile(sample, [0, *np.arange(1, 6) / 6, 1])
    spread = (high - low) / 2
    before, after = [low - spread, low, (low + inner[0]) / 2], [(high + inner[-1]) / 2, high]
    return np.clip([*before, *inner, *after, high + spread], 0, longest)


def law_in_bins(space, d, s, t, r_edges, phi_edges):
    """The probability of each pair of bins."""
    (r, dr), (phi, dphi) = nodes_between(r_edges), nodes_between(phi_edges)
    sin, arcsin = (np.sin, np.arcsin) if space.curvature > 0 else (np.sinh, np.arcsinh)
    haversine = sin((r[:, None] - d) / 2) ** 2 + sin(r[:, None]) * sin(d) * np.sin(phi / 2) ** 2
    other = 2 * arcsin(np.sqrt(haversine.clip(0, 1 if space.curvature > 0 else None)))
    radius, rho = abs(space.curvature) ** -0.5, space.dim - 1
    other = 2 * np.minimum(other, PI - other) if space == TURNS else other
    distances = np.r_[radius * d, radius * r, other.ravel()].clip(max=space.max_distance)
    with jax.enable_x64(True):
        times = np.r_[s + t, [s] * len(r), [t] * other.size]
        whole, *rest = np.asarray(sj.log_kernel(distances, times, space=space))
    log_p = np.array(rest[: len(r)])[:, None] + np.reshape(rest[len(r) :], other.shape) - whole
    log_p += special.xlogy(rho, sin(r))[:, None] + special.xlogy(rho - 1, np.sin(phi))
    log_p += np.log(2 * radius**space.dim) + rho / 2 * np.log(PI) - special.gammaln(rho / 2)
    masses, starts = np.exp(log_p) * dr[:, None] * dphi, 14 * np.array([0, 3, 4, 5, 6, 7])
    return np.add.reduceat(np.add.reduceat(masses, starts, 0), starts, 1)


def p_value(space, x0, x1, s, t, points):
    """Of a χ² test of the points against the bridge's law. The first tenth choose the bins."""
    if s > t:  # polar coordinates suit the nearer end
        x0, x1, s, t = x1, x0, t, s
    d, r, phi, _ = polar(space, x0, x1, np.asarray(points))
    pilot, longest = len(r) // 10, space.max_distance * abs(space.curvature) ** 0.5
    edges = bin_edges(r[:pilot], longest), bin_edges(phi[:pilot], PI)
    shares = law_in_bins(space, d, s, t, *edges)
    if abs(shares.sum() - 1) > 2e-3:  # the law has mass where there are no points
        return 0.0
    bins = [[-np.inf, *each[3:8], np.inf] for each in edges]
    counts = np.histogram2d(r[pilot:], phi[pilot:], bins)[0]
    expected = shares * counts.sum()
    return stats.chi2.sf(((counts - expected) ** 2 / (expected + 1)).sum(), 35)


@pytest.mark.parametrize(
    ("space", "dtype"),
    [
        (SPHERE, np.float32),
        slow(SPHERE, np.float64),
        slow(TURNS, np.float32),
        slow(sj.Sphere(3), np.float64),
        slow(sj.Sphere(200), np.float32),
        slow(sj.Hyperbolic(2), np.float32),
        slow(sj.Hyperbolic(5), np.float64),
    ],
    indirect=["dtype"],
    ids=str,
)
def test_the_whole_law(space, dtype):
    cases, count = CLOSED if space.curvature > 0 else OPEN, N if space.dim < 5 else N // 5
    if space == TURNS:  # the ends' two signs are two peaks, which these bins need to be broad
        cases = [*CLOSED[:6], (3, 0.3, 0.5), (PI, 0.5, 0.8), CLOSED[-1]]
    for number, (d, s, t) in enumerate(cases):
        x0, x1 = ends_apart(space, d, dtype)
        elapsed, tau = np.full(count, s, dtype), dtype(s + t)
        y = sj.sample_bridge(jax.random.fold_in(KEY, number), x0, x1, elapsed, tau, space=space)
        assert y.dtype == dtype
        assert p_value(space, x0, x1, float(elapsed[0]), float(tau - elapsed[0]), y) > 1e-4, (
            d,
            s,
            t,
        )
        across = polar(space, x0, x1, np.asarray(y))[3]
        assert (abs(across.mean(0)) < 4.5 * across.std(0) / count**0.5 + 1e-6).all(), (d, s, t)


def test_noise_round_the_geodesic_is_rejected():
    x0, x1 = ends_apart(SPHERE, 1.0, np.float32)
    noisy = sj.sample(KEY, SPHERE.exp(x0, SPHERE.log(x0, x1) / 2), np.full(N, 0.125, "f"))
    assert p_value(SPHERE, x0, x1, 0.25, 0.25, noisy) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "closed"), [(2, True), (4, True), (2047, True), (2, False)])
def test_the_bounds_hold_and_no_bridge_needs_many_trials(dim, closed, x64):
    rng, count = np.random.default_rng(dim), 500
    tau = 10 ** np.r_[rng.uniform(-16, 2, count // 2), rng.uniform(-2, 1.5, count // 2)] / dim
    share, small = 0.5 * 10 ** -rng.exponential(1, count), 10 ** rng.uniform(-14, 0, count)
    small = np.where(rng.random(count) < 0.5, small, rng.uniform(0, PI / 2, count))
    d, gap = np.where(rng.random(count) < 0.5, [small, PI - small], [PI - small, small])
    d, gap = (d, gap) if closed else (d**3.5 + small, d**3.5 + small)
    ends = Ends(*map(jnp.asarray, (d, gap, share * tau, (1 - share) * tau)))
    law, seeds = Elliptic(dim, closed), Seeds.of(KEY, (count,))

    @jax.jit
    def log_ratios(ends):
        fitted = envelope.fitted(law, ends)
        return jax.lax.map(
            lambda i: envelope.propose(law, ends, seeds, fitted, i)[0], np.arange(100)
        )

    found = np.asarray(log_ratios(ends))
    assert found.max() < 0 and np.exp(found).mean(0).min() > 0.1
    for quick in von_mises.DIMENSIONS * (dim == 2 and closed):
        trial = jax.jit(partial(von_mises.Proposal.of(quick, ends).draw, quick, seeds))
        assert max(trial(i)[0].max() for i in range(100)) < 1e-8


def wrapped_normal(angle, tau):
    images = angle[..., None] + 2 * PI * np.arange(-40, 41)
    return special.logsumexp(-(images**2) / (2 * tau), -1)


@pytest.mark.parametrize("space", [sj.Angles(2), slow(sj.Sphere(1))], ids=str)
def test_the_law_on_circles(space, dtype):
    for d, s, t in CLOSED:
        start = 0.0 if d > 3.141 else 2.5
        d = float(dtype(start + d)) - start if d < PI else PI
        if space.dim == 1:
            x0, x1 = np.round([[np.cos(a), np.sin(a)] for a in (start, start + d)], 15).astype(
                dtype
            )
        elif d == PI and t < 0.1 and dtype is np.float32:  # this type has no angle that near π
            continue
        else:
            x0, x1 = np.array([[start, -start], [start + d, -start - d]], dtype)
        elapsed, tau = np.full(N, s, dtype), dtype(s + t)
        y = np.asarray(sj.sample_bridge(KEY, x0, x1, elapsed, tau, space=space), float)
        angles = np.arctan2(y[:, 1:], y[:, :1]) if space.dim == 1 else y * [1, -1]
        angles = (angles - start + PI) % (2 * PI) - PI
        near = np.sqrt(s * t / (s + t)) * np.linspace(-7, 7, 2001)
        means = [(d + turn) * s / (s + t) for turn in (0, -2 * PI)]
        grid = np.sort(np.r_[np.linspace(-PI, PI, 2001), *(m + near for m in means)].clip(-PI, PI))
        log_p = wrapped_normal(grid, s) + wrapped_normal(grid - d, float(tau - elapsed[0]))
        density = np.exp(log_p - log_p.max())
        cdf = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))]
        levels = np.interp(angles, grid, cdf / cdf[-1])
        assert (stats.kstest(levels, "uniform").pvalue > 1e-4).all(), (d, s, t)
        assert standard_errors((levels - 0.5).prod(1), 0) < 4


@pytest.mark.parametrize("space", [SPHERE, slow(TURNS), slow(sj.Hyperbolic(2))], ids=str)
def test_a_bridge_to_a_free_end_is_a_free_walk(space):
    end_key, bridge_key = jax.random.split(KEY)
    x0 = near_points(space, 1, np.float32)[0]
    tau = np.geomspace(1e-6, 3, N, dtype="f")
    elapsed = tau * np.random.default_rng(0).uniform(0.01, 0.99, N).astype("f")
    x1 = sj.sample(end_key, x0, tau, space=space)
    y = sj.sample_bridge(bridge_key, x0, x1, elapsed, tau, space=space)
    legs = (x0, y, elapsed), (y, x1, tau - elapsed)
    # The quantile function is quick with a τ for each entry, and a CDF is not.
    medians = [space.distance(a, b) < distance_of_free_step(space, time) for a, b, time in legs]
    assert (standard_errors(np.transpose([*medians, medians[0] == medians[1]]), 0.5) < 4).all()


def distance_of_free_step(space, tau):
    key = jax.random.fold_in(KEY, int(1e6 * tau.sum()))
    return space.distance(space.origin, sj.sample(key, space.origin, tau, space=space))


@pytest.mark.slow
def test_the_joint_law_of_two_times():
    """Free walks that are weighed by their chance to reach the end are bridges."""
    x1, times = np.array([np.sin(2.5), 0, np.cos(2.5)]), [0.3, 0.8, 1.5]
    paths = np.asarray(sj.bridge_paths(KEY, NORTH, np.tile(x1, (N, 1)), times))
    assert (paths[0] == NORTH).all() and (paths[-1] == x1.astype("f")).all()
    z, weights = np.polynomial.legendre.leggauss(24)
    z, turn = np.repeat(z, 48), np.tile(np.arange(48) * PI / 24, 24)
    nodes = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], z]
    l, w = np.arange(20), np.repeat(weights, 48)

    def kernel(cosine, tau):
        return np.polynomial.legendre.legval(cosine, (2 * l + 1) * np.exp(-l * (l + 1) * tau / 2))

    joint = (
        (w * kernel(z, 0.3))[:, None] * kernel(nodes @ nodes.T, 0.5) * w * kernel(nodes @ x1, 0.7)
    )

    def features(x):
        return np.c_[np.ones(len(x)), x, x[:, :2] ** 2]

    expected = (features(nodes).T @ joint @ features(nodes) / joint.sum()).ravel()[1:]

    def misses(first, second):
        products = features(first)[:, :, None] * features(second)[:, None, :]
        return standard_errors(products.reshape(N, -1)[:, 1:], expected).max()

    assert misses(paths[1], paths[2]) < 4 < 20 < misses(paths[1], paths[2, ::-1])


@pytest.mark.slow
def test_a_half_turn_goes_either_way_and_keeps_to_it():
    half_turns = np.tile([1.0, 0, 0, 0], (2000, 1))
    times = 1e-8 * np.outer(np.arange(1, 5), np.linspace(1, 2, 2000))
    paths = sj.bridge_paths(KEY, TURNS.origin, half_turns, times, space=TURNS)
    angles = np.asarray(TURNS.to_rotation_vector(paths[1:-1]))[..., 0]
    ways = np.sign(angles[0])
    np.testing.assert_allclose(angles * ways, np.tile([[1], [2], [3]], 2000) * PI / 4, atol=1e-3)
    assert standard_errors(ways, 0) < 4
    # An end that is 4e-9 past a half turn is nearer the other way round.
    half_turns[:, 3], times = -2e-9, np.tile(times[:, :1] / 4, 2000)
    y = np.asarray(sj.bridge_paths(KEY, TURNS.origin, half_turns, times, space=TURNS))[2]
    assert standard_errors(y[:, 0] * y[:, 3] > 0, special.expit(-0.8 * PI)) < 4


def test_the_ends_are_exact_and_a_bad_traced_entry_is_nan():
    x0, x1 = (near_points(SPHERE, N, np.float32, seed) * np.float32(1.0001) for seed in (0, 1))
    elapsed, tau = (
        np.resize(np.float32([0, 1, 0.5, -0.1, 1.1, 0.5, 1e-30, np.nan]), N),
        np.ones(N, "f"),
    )
    x1[5::8] *= 2
    traced = jax.jit(sj.sample_bridge)
    y = np.asarray(traced(KEY, x0, x1, elapsed, tau)).reshape(-1, 8, 3)
    assert (y[:, 0] == x0[::8]).all() and (y[:, 1] == x1[1::8]).all()
    assert np.isnan(y[:, [3, 4, 5, 7]]).all()
    np.testing.assert_allclose(np.linalg.norm(y[:, 2], axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(y[:, 6], x0[6::8] / 1.0001, atol=1e-6)


def test_derivatives_are_refused_unless_they_are_stopped():
    draw = partial(sj.sample_bridge, KEY, [0.0], [1.0], space=sj.Angles(1))
    for transform in jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f)):
        with pytest.raises(TypeError, match="stop_gradient"):
            transform(lambda t: draw(t, 1.0)[0])(0.5)
    slope = jax.grad(lambda t: t * jax.lax.stop_gradient(draw(t, 1.0))[0])(0.5)
    assert slope == draw(0.5, 1.0)[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(sj.sample_bridge, KEY, NORTH, NORTH, 0.5, 0.1), "elapsed must be at most tau"),
        (partial(sj.sample_bridge, KEY, NORTH, NORTH, -1, 0.1), "elapsed must be finite"),
        (partial(sj.sample_bridge, KEY, NORTH, NORTH, 0, 0), "tau must be from"),
        (partial(sj.sample_bridge, KEY, NORTH, 2 * NORTH, 0, 1), "x1 holds"),
        (partial(sj.sample_bridge, KEY, np.eye(3), NORTH, [0, 1], 1), "do not broadcast"),
        (partial(sj.bridge_paths, KEY, NORTH, NORTH, [2, 1]), "rising order"),
        (partial(sj.bridge_paths, KEY, NORTH, NORTH, 1.0), "one or more times"),
        (partial(sj.bridge_paths, KEY, NORTH, NORTH, [0.0]), "the last of times"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def check_two_devices():
    """Run in a process that has two devices."""
    mesh, x0 = jax.make_mesh((2,), ("batch",)), near_points(SPHERE, 4096, np.float32)
    x1 = np.where(np.arange(4096)[:, None] % 9, x0[::-1], -x0)
    keys, rows = jax.random.split(KEY, 4096), PartitionSpec("batch")
    draw = partial(sj.sample_bridge, elapsed=0.01, tau=0.03)
    expected, mapped = draw(KEY, x0, x1), jax.vmap(draw)(keys, x0, x1)
    assert_same = partial(np.testing.assert_allclose, atol=1e-4)
    assert_same(mapped[:10], [draw(*row) for row in zip(keys[:10], x0, x1, strict=False)])
    spread = jax.device_put((x0, x1), NamedSharding(mesh, rows))
    with jax.set_mesh(mesh):
        compiled = jax.jit(partial(draw, KEY)).lower(*spread).compile()
        found = compiled(*spread)
        halves = jax.jit(jax.shard_map(partial(draw, KEY), out_specs=rows))(*spread)
    assert found.sharding.spec[0] == "batch" and "all-gather" not in compiled.as_text()
    # Rounding may change which trial is accepted.
    assert np.isclose(found, expected, atol=1e-4).all(1).mean() > 0.998
    assert np.isclose(np.asarray(halves)[:2048], expected[:2048], atol=1e-4).all(1).mean() > 0.998


@pytest.mark.slow
def test_one_key_gives_one_draw_under_vmap_and_sharding():
    code = "from distribution.test_bridges import *; check_two_devices()"
    finished(python("-c", code, devices=2, cwd=ROOT / "tests"))
