"""Every public numerical function, in each setting that other people's JAX code may have."""

import pickle
import runpy
import warnings
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import spherejax as sj
from spherejax.numpyro import HeatKernel

from support import OCTAHEDRON, ROOT, UNCHECKED, finished, near_points, python

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS, KEY = 8, np.uint32([0, 7])
SPHERE, HYPERBOLIC, TURNS, ANGLES = sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations(), sj.Angles(2)
TORUS, MESH = sj.surfaces.torus(2, 1), sj.Mesh(*OCTAHEDRON)
X, Y, H, Q = (
    near_points(s, ROWS, np.float32, n) for n, s in enumerate([SPHERE, SPHERE, HYPERBOLIC, TURNS])
)
ON_TORUS, ON_MESH = X * np.float32([1, 0, 1]), X / abs(X).sum(1, keepdims=True)
ON_TORUS = ON_TORUS / np.linalg.norm(ON_TORUS, axis=1, keepdims=True) + np.float32([2, 0, 0])
T = np.linspace(0.2, 0.9, ROWS, dtype=np.float32)
apps, GAUSSIAN, CAP = (
    sj.applications,
    {"propagator": sj.propagators.gaussian},
    sj.Cap([0, 0, -1], 1.0),
)
DYE = {"diffusivity": 1.0, "radius": 2.0}

# Each takes one shared number and a batch, and gives a row for each row of the batch.
ENTRYWISE = {
    "log_prob": (lambda s, x: sj.log_prob(x, Y[0], s), X),
    "log_prob of times": (lambda s, t: sj.log_prob(Q[0], Q[1], s * t, space=TURNS), T),
    "log_prob on Angles": (lambda s, t: sj.log_prob(X[0, :2], Y[0, :2], s * t, space=ANGLES), T),
    "score": (lambda s, x: sj.score(x, Y[0], s), X),
    "sample": (lambda s, x: sj.sample(KEY, x, s), X),
    "HeatKernel": (lambda s, x: HeatKernel(Y[0], s, validate_args=False).log_prob(x), X),
    "flow_log_prob": (
        lambda s, x: sj.flow_log_prob(x, lambda y, t: s * jnp.exp(-t) * Y[0], 0.1, 8),
        X,
    ),
    "mean_square_score": (lambda s, t: sj.mean_square_score(s * t), T),
    "kernel_density": (lambda s, x: sj.kernel_density(Y, s, at=x), X),
    "log_kernel_density": (lambda s, x: sj.log_kernel_density(Y, s, at=x), X),
    "dimensionless_time": (lambda s, t: sj.dimensionless_time(s, 1, t), T),
    **{
        name: (lambda s, t, f=getattr(sj, name): f(s, t, **GAUSSIAN), T)
        for name in ("log_kernel", "radial_pdf", "radial_cdf", "radial_quantile")
    },
    **{
        name: (lambda s, t, f=getattr(sj, name): f(s * t, **GAUSSIAN), T)
        for name in ("log_normalization", "kl_divergence")
    },
    **{
        name: (lambda s, t, f=getattr(sj.propagators, name): f(s, t, SPHERE), T)
        for name in (
            "exact",
            "semiclassical",
            "corrected",
            "hke",
            "gaussian",
            "projected",
            "bessel",
        )
    },
    "legendre_radial_pdf": (sj.propagators.legendre_radial_pdf, T),
    "van_vleck_determinant": (sj.propagators.van_vleck_determinant, T),
    "project": (lambda s, x: SPHERE.project(s * x), X),
    "distance": (lambda s, x: SPHERE.distance(x, SPHERE.exp(Y[0], s * X[0])), X),
    "log": (lambda s, x: HYPERBOLIC.log(x, HYPERBOLIC.exp(H[0], s * X[0] / 9)), H),
    "exp": (lambda s, x: TURNS.exp(x, s * Y[0]), Q),
    "to_tangent": (lambda s, x: SPHERE.to_tangent(x, s * Y[0]), X),
    "transport": (lambda s, x: TURNS.transport(x, Q[0], s * Y[0]), Q),
    "to_ball": (lambda s, x: sj.Hyperbolic.to_ball(x), H),
    "from_ball": (
        lambda s, t: sj.Hyperbolic.from_ball(s * (2 - t[:, None]) * np.float32([[1, 1]])),
        T + 0.5,
    ),
    "to_matrix from_matrix": (lambda s, x: TURNS.from_matrix(TURNS.to_matrix(x)), Q),
    "to_rotation_vector from_rotation_vector": (
        lambda s, x: TURNS.from_rotation_vector(TURNS.to_rotation_vector(x)),
        Q,
    ),
    "compose inverse": (lambda s, x: TURNS.compose(TURNS.exp(Q[0], s * Y[0]), TURNS.inverse(x)), Q),
    "apply": (lambda s, x: TURNS.apply(x, s * Y[0]), Q),
    "to_lonlat from_lonlat": (lambda s, x: SPHERE.from_lonlat(*SPHERE.to_lonlat(x)), X),
    "kernel_density of times": (lambda s, x: sj.kernel_density(Y, s * T, at=x), X),
    **{
        name: (lambda s, x, name=name: getattr(TORUS, name)(x), ON_TORUS)
        for name in ("normal", "gaussian_curvature", "curvature_gradient")
    },
    "anisotropy": (lambda s, t: apps.anisotropy(1, diffusivity=s, radius=t, tilt=s), T),
    "anisotropy of a body": (
        lambda s, x: apps.anisotropy(s, rotational_diffusivity=s * T[:3], absorption=x),
        X,
    ),
    "bleach_recovery": (lambda s, t: apps.bleach_recovery(s, **DYE, angle=t), T),
    "mean_search_time": (lambda s, t: apps.mean_search_time(diffusivity=s, radius=1, angle=t), T),
    "search_survival": (lambda s, t: apps.search_survival(1, diffusivity=s, radius=t, angle=1), T),
    "swimmer_msd": (lambda s, t: apps.swimmer_msd(t - 0.1, speed=s, rotational_diffusivity=s), T),
    **{
        name: (lambda s, t, f=getattr(apps, name): f(s, persistence_length=t), T)
        for name in ("chain_mean_square_size", "chain_tangent_correlation")
    },
}


def walk(s, x, **more):
    more = {"drift": lambda y, t: s * y[::-1], "observe": sj.observers.legendre(1)} | more
    return sj.simulate(KEY, x, s, 2, **more, **UNCHECKED).positions


def stepped(s, x, **more):
    stepper = sj.Stepper(potential=jax.tree_util.Partial(jnp.dot, s * Y[1]), **more)
    return stepper.step(KEY, stepper.init(x), s / 9, s * Y[0]).x


ENTRYWISE["Stepper init step"] = stepped, X
FEW = {"n_walkers": 16, "n_steps": 2}
WHOLE = {
    "simulate legendre": (walk, X),
    "simulate Cap Reactive histogram": (
        partial(
            walk,
            absorb=sj.Reactive(CAP, 1.0),
            reflect=sj.Cap([0, 1, 0], 0.1),
            observe=sj.observers.histogram(4),
        ),
        X,
    ),
    "simulate on a Mesh": (partial(walk, space=MESH, observe=None), ON_MESH),
    "interpolate": (lambda s, x: MESH.interpolate(s * T[:6])(x), ON_MESH),
    "Stepper with a closure": (
        lambda s, x: stepped(s, x, drift=lambda y, _, w=s * jnp.eye(3): w @ y),
        X,
    ),
    "simulate switching heading": (
        lambda s, x: (
            sj.simulate(
                KEY,
                x,
                s,
                2,
                carry=(sj.carries.switching(s * (1 - jnp.eye(2))), sj.carries.heading(s)),
                drift=lambda y, carry: carry[0] * carry[1],
                **UNCHECKED,
            ).positions
        ),
        X,
    ),
    "Stepper with regions": (partial(stepped, absorb=CAP, reflect=sj.Cap([0, 1, 0], 0.1)), X),
    "sample_bridge": (lambda s, x: sj.sample_bridge(KEY, x[:, :2], T[:2], s, 1, space=ANGLES), X),
    "bridge_paths": (lambda s, x: sj.bridge_paths(KEY, x, Y[0], [s, 1]), X),
    "first_passage": (lambda s, x: sj.first_passage(KEY, x, CAP).times, X),
    "smooth": (lambda s, x: sj.smooth(x, s), X),
    "smooth on a mesh": (lambda s, x: sj.smooth(x.T, s, space=sj.Mesh(Y, [range(8)])), X.T),
    "sample_uniform": (lambda s, x: x + sj.sample_uniform(KEY, ROWS, outside=CAP), X),
    "simulate_anisotropy": (lambda s, _: apps.simulate_anisotropy(KEY, s, **DYE, **FEW).mean, T),
    "simulate_bleach_recovery": (
        lambda s, _: apps.simulate_bleach_recovery(KEY, s, **DYE, angle=1, **FEW).mean,
        T,
    ),
    "simulate_search": (
        lambda s, _: apps.simulate_search(KEY, s, **DYE, angle=1, n_walkers=16).survival.mean,
        T,
    ),
    "simulate_swimmer_msd": (
        lambda s, _: (
            apps.simulate_swimmer_msd(
                KEY, s / 99, speed=1, rotational_diffusivity=1, n_walkers=16
            ).mean
        ),
        T,
    ),
    "simulate_chains": (
        lambda s, _: (
            apps.simulate_chains(KEY, s, persistence_length=1, n_bonds=2, n_walkers=16).end_to_end
        ),
        T,
    ),
}


def smoothed_track(x):
    with warnings.catch_warnings(action="ignore"):  # so few fixes set no limit on D
        path = sj.tracks.smooth(sj.tracks.from_xyz(x, T))
    return path.error + path.contains(x)


ON_THE_HOST = {
    "choose_steps": (lambda s, x: sj.choose_steps(x, s, potential=lambda y: y[2]), X),
    "bandwidth": (lambda s, x: sj.fit.bandwidth(x), X),
    "propagator exponent": (lambda s, _: sj.fit.exponent(s).kl, T),
    "estimate from_xyz": (lambda s, x: sj.tracks.estimate(sj.tracks.from_xyz(x, T)).diffusivity, X),
    "smooth and contains of tracks": (lambda s, x: smoothed_track(x), X),
    "estimate_rotation": (
        lambda s, x: sj.tracks.estimate_rotation([x, x], s).tensor,
        np.float32([[*(0.1 * y), 0.99**0.5] for y in Y]),
    ),
    "of": (lambda s, x: sj.fields.SurfaceDensity.of(x, MESH).values, ON_MESH),
}
EVERY = ENTRYWISE | WHOLE | ON_THE_HOST
QUICK = "log_prob", "score", "sample"
SHARED = np.float32(0.4)


def cases(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


def test_no_numerical_function_is_left_out():
    public = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["public_objects"]()
    names = {
        name.split(".")[-1]
        for name, _ in public
        if not name.startswith(("sj.plot", "sj.surf", "sj.solve"))  # tests/solve has the last
    }
    files = {"load", "save", "read", "read_targets", "from_lonlat", "natural_unit", "table"}
    # These two are `fit.propagator` with other formulas, and the paper's is too long to repeat.
    rest = {name for name in names if name.islower()} - files - {"normalization", "reproduce"}
    assert rest <= {word for name in EVERY for word in name.split()}


def total(function, shared, batch, used=True):
    result = function(shared, batch)
    return jnp.where(used, result.reshape(len(result), -1).sum(1), 0).sum()


@pytest.mark.parametrize("name", cases(EVERY))
def test_strict_settings_and_an_empty_mask_change_nothing(name):
    function, batch = EVERY[name]
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.debug_infs(True),
    ):
        found = function(SHARED, batch)
        if name in ENTRYWISE or name in ("simulate legendre", "smooth", "smooth on a mesh"):
            # Of a jitted function, so that derivative rules are traced after ours have returned.
            jax.make_jaxpr(jax.grad(jax.jit(partial(total, function)), (0, 1)))(SHARED, batch)
    np.testing.assert_array_equal(found, function(SHARED, batch))
    assert np.isfinite(found).all()
    if name not in ("from_ball", "sample_uniform"):  # these two calls do arithmetic on the batch
        np.testing.assert_array_equal(found, function(SHARED, np.ma.array(batch, mask=False)))


@pytest.mark.parametrize("name", cases(ENTRYWISE))
def test_a_padded_row_that_is_masked_out_leaves_no_trace(name):
    function, batch = ENTRYWISE[name]
    used, padded = np.arange(ROWS) != 3, batch.copy()
    padded[3] = 0

    @jax.jit
    def gradients(batch, used):
        slopes = jax.grad(partial(total, function), (0, 1))(SHARED, batch, used)
        return function(SHARED, batch), slopes

    (values, found), (clean, expected) = jax.device_get(
        [gradients(a, used) for a in (padded, batch)]
    )
    assert np.isnan(values[3]).all() and (values[used] == clean[used]).all()
    assert all(np.isfinite(slope).all() for slope in found)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), found, expected)
    unmasked = np.asarray(gradients(padded, np.ones(ROWS, bool))[1][1])
    assert np.isnan(unmasked[3]).any() and np.isfinite(unmasked[used]).all()


@pytest.mark.parametrize("name", cases(n for n, (_, b) in ENTRYWISE.items() if b.ndim == 2))
def test_half_floats_are_points(name):
    function, batch = ENTRYWISE[name]
    half = batch.astype(jnp.bfloat16)
    found = jax.jit(function)(SHARED, half)
    np.testing.assert_allclose(found, function(SHARED, half), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(found, function(SHARED, batch), rtol=0.1, atol=0.1)


def check_shardings(names):
    """Run in a process that has two devices."""
    mesh = jax.make_mesh((2,), ("batch",))
    rows = NamedSharding(mesh, PartitionSpec("batch"))
    for name in names:
        function, batch = EVERY[name]
        print(name, flush=True)
        batch = np.resize(batch, (2**16 + 2, 3)) if name == "score" else batch
        expected = function(SHARED, batch)
        spread = jax.device_put(
            batch,
            rows if len(batch) % 2 == 0 else NamedSharding(mesh, PartitionSpec(None, "batch")),
        )
        close = partial(np.testing.assert_allclose, desired=expected, rtol=2e-4, atol=1e-5)
        close(function(SHARED, spread))
        if name == "simulate legendre":  # a network that data-parallel training has left
            weights = jax.device_put(np.eye(3, dtype="f"), NamedSharding(mesh, PartitionSpec()))
            walked = walk(SHARED, spread, drift=lambda y, _, w=weights: jax.nn.relu(w @ y))
            plain = walk(SHARED, batch, drift=lambda y, _: jax.nn.relu(y))
            np.testing.assert_allclose(walked, plain, atol=1e-5)
        if name == "distance":
            assert SPHERE.distance(batch[:, None], spread).sharding.spec[1] == "batch"
        if name not in ENTRYWISE:
            with jax.set_mesh(mesh):
                shared = jax.device_put(SHARED, PartitionSpec())
                close(function(shared, spread))
                if name in ("simulate legendre", "Stepper with a closure"):
                    close(jax.jit(function)(shared, spread))
            continue

        def step(shared, batch, function=function):
            loss = jax.grad(lambda s: function(s, batch).sum())
            return function(shared, batch), loss(shared)

        with jax.set_mesh(mesh):
            compiled = jax.jit(step).lower(SHARED, spread).compile()
            found, slope = compiled(SHARED, spread)
        close(found)
        assert found.sharding.spec[0] == "batch" and np.isfinite(slope)
        assert "all-gather" not in compiled.as_text() or batch is ON_TORUS
        if name == "log_prob":  # the other two ways to write a data-parallel step
            one = jax.vmap(lambda x, function=function: function(SHARED, x))
            each = jax.shard_map(
                lambda x, step=step: step(SHARED, x)[0], out_specs=rows.spec, mesh=mesh
            )
            with jax.set_mesh(mesh):
                close(jax.jit(one)(spread))
                close(jax.jit(each)(spread))


@pytest.mark.parametrize(
    "names",
    [
        QUICK,
        pytest.param([name for name in EVERY if name not in QUICK], marks=pytest.mark.slow),
    ],
    ids=["training", "the rest"],
)
def test_batches_over_explicit_mesh_axes(names):
    code = f"import test_public_api as t; t.check_shardings({names})"
    finished(python("-c", code, devices=2, cwd=ROOT / "tests"))


@jax.tree_util.register_dataclass
@dataclass
class Layer:
    """Like an Equinox module, it has leaves that are no arrays."""

    weights: object
    activation: object
    name: str = "layer"

    def __call__(self, x, *_):
        return self.activation(self.weights * x)


def test_a_module_with_other_leaves_is_a_function():
    layer, plain = Layer(jnp.float32(-2), jnp.tanh), lambda x, *_: jnp.tanh(-2 * x)
    found, expected = (walk(0.4, X, drift=f) for f in (layer, plain))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    found, expected = (
        jax.jit(HeatKernel.log_prob)(HeatKernel(Y, 0.4, propagator=f), X) for f in (layer, plain)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
    ball = sj.ImplicitSurface(Layer(jnp.float32(2), lambda y: (y**2).sum() - 1))
    assert jax.jit(lambda space: space.gaussian_curvature([0, 0, 0.5]))(ball) == pytest.approx(4)


def test_observers_can_be_pickled():
    for observer in sj.observers.legendre([1, 2]), sj.observers.histogram(4):
        again = pickle.loads(pickle.dumps(observer))
        assert jax.tree.structure(again) == jax.tree.structure(observer)
    walker = sj.Walker(X[0], Y[0], Y[0], 0.0, True, None)
    assert pickle.loads(pickle.dumps(sj.observers.legendre(1)))(walker) == pytest.approx(
        X[0] @ Y[0]
    )
