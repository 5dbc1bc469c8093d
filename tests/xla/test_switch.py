"""The switch that turns tricks off, and the fallback to plain JAX when one fails."""

import runpy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

import spherejax as sj
from spherejax._xla import compiling, elementary, graph, numpy_backend, platforms, switch
from spherejax._xla.barriers import fusion_barrier, materialised
from spherejax._xla.compaction import until_done
from spherejax._xla.indexing import put_last, take
from spherejax._xla.loops import repeated
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.scalarise import scalarised
from spherejax._xla.searching import interval_of
from spherejax._xla.switch import Trick, TrickFailedWarning, cache_by_tricks, is_on, tricks_off
from spherejax._xla.threefry import threefry

from support import ROOT, compilations, finished, python

X = np.linspace(0.01, 0.99, 1024, dtype=np.float32)
INDEX = np.int32([3, 1, 2])


def complex_functions(x):
    z, e = lax.complex(x, 1 - x), elementary
    plain = e.complex_sqrt(z), e.complex_log(z), e.complex_exp(z), e.one_minus_decay(z)
    return *plain, e.complex_ratio(z, z + 1)


def halved(x):
    return until_done(lambda x: jnp.where(x > 0.1, x / 2, x), lambda x: x > 0.1, x, 9, 4)


# A function, its trick, and what its jaxpr holds only while that is on.
FORMS = {
    "barrier": (lambda x: fusion_barrier(lambda: x + 1), Trick.BARRIERS, "cond"),
    "materialised": (materialised, Trick.MATERIALISE, "div"),
    "scalarised": (scalarised(lambda x: jnp.stack([x, x]).sum(0), len(X)), Trick.SCALARISE, "add"),
    "fused": (scalarised(elementary.sincos, len(X)), Trick.FUSED_LOOPS, "fused_loop"),
    "sincos": (elementary.sincos, Trick.ELEMENTARY, "mul"),
    "half turn": (elementary.half_turn_sincos, Trick.ELEMENTARY, "mul"),
    "arctan2": (lambda x: elementary.arctan2(x, 0.5 - x), Trick.ELEMENTARY, "mul"),
    "arctan": (elementary.arctan_to_one, Trick.ELEMENTARY, "mul"),
    "complex": (complex_functions, Trick.ELEMENTARY, "mul"),
    "threefry": (lambda x: threefry(np.uint32([1, 2]), (x.view("u4"),) * 2), Trick.THREEFRY, "xor"),
    "put": (lambda x: put_last(INDEX, x, take(x, INDEX + 9)), Trick.INDEXING, "indices=True"),
    "search": (lambda x: interval_of(x[5:900:7], x), Trick.SEARCH, "min"),
    "compaction": (halved, Trick.COMPACTION, "cumsum"),
    "batches": (lambda x: platforms.in_batches(jnp.exp, x, 99, 9999), Trick.BATCHES, "scan"),
    "loop": (lambda x: repeated(jnp.sqrt, x, 9), Trick.ACCELERATOR, "unroll=8"),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_plain_form_gives_the_same(name, unoptimised):
    function, trick, mark = FORMS[name]
    jitted = jax.jit(function)  # the same one, so the switch must be in its cache's key
    fast = jitted(X)
    assert mark in str(jitted.trace(X).jaxpr)
    with tricks_off(trick):
        assert mark not in str(jitted.trace(X).jaxpr)
        plain = jitted(X)
    for one, other in zip(*map(jax.tree.leaves, (fast, plain)), strict=True):
        tolerance = 0 if name == "threefry" else 1e-6
        np.testing.assert_allclose(one, other, tolerance, tolerance, strict=True)


def test_without_numpy_a_function_is_compiled_and_still_returns_numpy_arrays():
    function = in_numpy(jax.jit(lambda x: x * 3.25))
    assert compilations(lambda: function(X)) == 0
    with tricks_off(Trick.NUMPY):
        assert compilations(lambda: function(X)) == 1
        assert type(function(X)) is np.ndarray


def test_our_caches_keep_a_result_for_each_state_of_the_switch():
    calls = []
    cached = cache_by_tricks(4)(lambda n: calls.append(n) or is_on(Trick.PAIRS))
    with tricks_off():
        assert not any(map(is_on, Trick)) and not cached(1)
    assert cached(1) and cached(1) and calls == [1, 1]


def test_a_free_walk_keeps_its_draws_with_every_trick_off():
    def walk():
        return sj.simulate(jax.random.key(0), [0, 0, 1], 0.5, 4, n_walkers=64).positions

    with tricks_off():
        plain = walk()
    np.testing.assert_allclose(walk(), plain, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "off"),
    [("", ()), ("on", ()), ("off", Trick), ("off:pairs, numpy", (Trick.PAIRS, Trick.NUMPY))],
)
def test_the_variable_names_the_tricks_that_are_off(text, off):
    assert switch._turned_off_by(text) == set(off)


@pytest.mark.parametrize("text", ["of", "off:", "pairs", "off:pairs,pears"])
def test_an_unknown_name_is_refused(text):
    with pytest.raises(ValueError, match=f"SPHEREJAX_TRICKS must be .*scalarise.*{text}"):
        switch._turned_off_by(text)


def test_the_variable_is_read_and_a_users_compiled_code_survives(monkeypatch):
    """In a new process, since only the first change to the keys of JAX's caches shows."""
    monkeypatch.setenv("SPHEREJAX_TRICKS", "off:pairs")
    script = """
import jax
traces = []
own = jax.jit(lambda x: traces.append(x) or x)
own(1.0)
from spherejax._core.functions import traced
from spherejax._xla.searching import interval_of
from spherejax._xla.switch import Trick, is_on
own(1.0)
after_import = len(traces)
traced("f", lambda x: jax.lax.cond(x > 0, lambda: x, lambda: -x), 1.0)
own(1.0)
print(after_import, len(traces), *(trick.value for trick in Trick if not is_on(trick)))
"""
    assert finished(python("-c", script)).split() == ["1", "1", "pairs"]


BACKENDS = pytest.mark.parametrize(
    "backend", [in_numpy, lambda f: jax.jit(scalarised(f, len(X)))], ids=["numpy", "scalarised"]
)


def imitation(name, compute):
    """A primitive as a later JAX might have it: a known name, with a meaning of its own."""
    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(
        lambda *xs, **params: jax.make_jaxpr(lambda *a: compute(*a, **params))(*xs).out_avals[0]
    )
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


@BACKENDS
@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("unheard_of", {}),
        ("sin", {"scale": 2}),
        ("sin", {"accuracy": 2}),
        ("neg", {"scale": None}),
        ("rev", {"dimensions": (0,), "scale": 2}),
        ("rev", {"axes": (0,)}),
        ("reduce_sum", {"axes": (), "scale": 2}),
        ("jit", {"program": 2}),
    ],
)
def test_an_unknown_primitive_or_parameter_is_left_to_jax(backend, name, params, unoptimised):
    primitive = imitation(name, lambda x, **_: jnp.add(x, x))

    def function(x):
        return primitive.bind(jnp.stack([x, -x])), primitive.bind(jnp.float32(3))

    primitive.bind = lambda x, bind=primitive.bind, **_: bind(x, **params)
    pair, constant = backend(function)(X)
    np.testing.assert_array_equal(pair, [2 * X, -2 * X])
    assert constant == 6


@BACKENDS
def test_a_trick_that_raises_gives_way_to_the_plain_function(backend, monkeypatch):
    def broken(*_):
        raise AttributeError("no such field")

    monkeypatch.setattr(numpy_backend, "_step", broken)
    monkeypatch.setattr(graph, "in_one_loop", broken)
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x[0])
        for _ in range(20):  # long, so it is fused, after the callback was traced
            x = 1 - x
        return x + 1, x + 2

    with pytest.warns(TrickFailedWarning, match="no such field"):
        np.testing.assert_allclose(backend(function)(X), [X + 1, X + 2], 1e-5)
    jax.effects_barrier()
    assert len(seen) == 1
    with pytest.raises(TrickFailedWarning):  # so that no other test falls back unnoticed
        backend(lambda x: function(x))(X)


@BACKENDS
def test_a_users_own_error_surfaces_as_it_is(backend):
    with warnings.catch_warnings(action="error"), pytest.raises(KeyError, match="mine") as caught:
        backend(lambda x: {}["mine"])(X)
    assert caught.value.__context__ is None


@pytest.mark.parametrize("option", [{"xla_unheard_of": 1}, {"xla_backend_optimization_level": "?"}])
def test_an_option_that_the_compiler_refuses_is_skipped(option):
    assert not compiling.is_known_option(*option.items())
    assert compiling.Reused(lambda x: x + 1, (), option, Trick.ONE_CORE)(1) == 2


def test_every_trick_has_a_benchmark():
    script = runpy.run_path(str(ROOT / "experiments" / "benchmarks" / "tricks.py"))
    assert list(script["TRICKS"]) == [trick.value for trick in Trick]
    assert set().union(*script["TRICKS"].values()) == set(script["WORKLOADS"])
