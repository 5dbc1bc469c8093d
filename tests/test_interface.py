"""Programs written against a release must keep working: its interface may only grow."""

import json
import runpy

import jax
import numpy as np
import pytest

import spherejax as sj

from support import OCTAHEDRON, ROOT, finished, python

GENERATOR = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


def current_interface():
    """Each public callable's parameters, and each command's flags, with their defaults."""
    interface = {}
    for name, item in GENERATOR["public_objects"]():
        parameters = GENERATOR["signature"](item).parameters.values()
        named = [str(p) for p in parameters if p.kind == p.KEYWORD_ONLY]
        interface[name] = [*(str(p) for p in parameters if p.kind != p.KEYWORD_ONLY), "*", *named]
    for name, command in GENERATOR["commands"]().items():
        interface[name] = ["*", *(f"{flag.opts[0]}={flag.default}" for flag in command.params)]
    return interface


def by_kind(parameters):
    star = parameters.index("*")
    return parameters[:star], set(parameters[star + 1 :])


def test_everything_released_is_still_offered():
    released = json.loads((ROOT / "tests/fixtures/interface.json").read_text())
    current = current_interface()
    assert set(current) == set(released), "a public name was removed, or is new and not pinned"
    for name, parameters in released.items():
        (ordered, named), (now_ordered, now_named) = by_kind(parameters), by_kind(current[name])
        assert now_ordered[: len(ordered)] == ordered and named <= now_named, name
        added = [*now_ordered[len(ordered) :], *(now_named - named)]
        assert all("=" in parameter for parameter in added), name


def test_importing_changes_nothing_and_starts_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import spherejax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert not {"optax", "matplotlib", "pandas", "trimesh", "typer", "rich"} & set(sys.modules)
"""
    finished(python("-c", code))


SPACES = {
    "circle": sj.Sphere(1),
    "sphere": sj.Sphere(2),
    "S9": sj.Sphere(9),
    "saddle": sj.Hyperbolic(3),
    "rotations": sj.Rotations(),
    "implicit": sj.surfaces.ellipsoid(1, 1, 1.2),
    "mesh": sj.Mesh(*OCTAHEDRON),
}
PROPAGATORS = "exact", "semiclassical", "hke", "gaussian", "projected", "bessel", "corrected"
FORCES = (), ("potential",), ("drift",), ("potential", "drift")
REGIONS = (), ("absorb",), ("reflect",), ("absorb", "reflect")
KEEPS = "final", "paths", "none"


def walk(kind, propagator, acting, keep):
    """A function of no arguments that runs this combination."""
    space = SPACES[kind]
    x0 = np.eye(3)[2] if kind == "mesh" else np.asarray(space.origin)
    aside = np.asarray(space.project(x0 + 1.5 * np.eye(len(x0))[int(kind == "saddle")]))
    offered = {
        "potential": lambda x: x[0] + x[1],
        "drift": lambda x, t: t * x[::-1][: 3 if kind == "rotations" else None],
        "absorb": sj.Cap(aside, 0.6),
        "reflect": ~sj.Cap(x0, 0.7),
    }
    options = {name: offered[name] for name in acting} | {"n_walkers": 50, "observe": lambda w: w.x}
    options |= {"space": space, "propagator": getattr(sj.propagators, propagator), "keep": keep}
    return lambda: sj.simulate(jax.random.key(0), x0, 0.3, 6, **options)


@pytest.mark.slow
@pytest.mark.parametrize("propagator", PROPAGATORS)
@pytest.mark.parametrize("kind", SPACES)
def test_every_space_and_propagator_works_or_is_refused(kind, propagator):
    """Forces, regions and `keep` rotate, so that each meets every space and every propagator."""
    row, column = list(SPACES).index(kind), PROPAGATORS.index(propagator)
    acting = FORCES[(row + column) % 4] + REGIONS[(row + column + column // 4 + row // 4) % 4]
    keep = KEEPS[(row + column) % 3]
    if propagator == "bessel" and kind != "sphere":
        refusal = r"Sphere\(2\) alone"
    else:
        refusal = propagator == "exact" and kind in ("implicit", "mesh") and "no closed-form"
    if refusal:
        with pytest.raises(ValueError, match=refusal):
            walk(kind, propagator, acting, keep)()
        return
    run = walk(kind, propagator, acting, keep)()
    assert np.isfinite(run.mean).all() and np.any(run.stderr[-1])
    assert (run.positions is None) == (keep == "none") and (run.paths is None) == (keep != "paths")
    if keep != "none":
        np.testing.assert_allclose(SPACES[kind].project(run.positions), run.positions, atol=1e-5)
        np.testing.assert_allclose(np.mean(run.positions, 0), run.mean[-1], atol=1e-5)
        assert "absorb" in acting or np.isinf(run.hit_times).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPACES)
def test_every_force_region_and_keep_traces_on_every_space(kind):
    for force in FORCES:
        for region in REGIONS:
            for keep in KEEPS:
                run = jax.eval_shape(walk(kind, "gaussian", force + region, keep))
                assert run.mean.shape[0] == 7 and (run.paths is None) == (keep != "paths")
