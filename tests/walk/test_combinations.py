"""Every space with every propagator, force, region and `keep`."""

import jax
import numpy as np
import pytest

import spherejax as sj

from support import OCTAHEDRON, UNCHECKED

pytestmark = pytest.mark.usefixtures("unoptimised")
SPACES = {
    "circle": sj.Sphere(1),
    "sphere": sj.Sphere(2),
    "S9": sj.Sphere(9),
    "hyperbolic": sj.Hyperbolic(3),
    "rotations": sj.Rotations(),
    "implicit": sj.surfaces.ellipsoid(1, 1, 1.2),
    "mesh": sj.Mesh(*OCTAHEDRON),
}
PROPAGATORS = "exact", "semiclassical", "hke", "gaussian", "projected", "bessel", "corrected"
FORCES = (), ("potential",), ("drift",), ("potential", "drift")
REGIONS = (), ("absorb",), ("reflect",), ("absorb", "reflect")
KEEPS = "final", "paths", "none"


def walk(kind, propagator, acting, keep, n_walkers=50):
    """A function of no arguments that runs this combination."""
    space = SPACES[kind]
    x0 = np.eye(3)[2] if kind == "mesh" else np.asarray(space.origin)
    aside = np.asarray(space.project(x0 + 1.5 * np.eye(len(x0))[int(kind == "hyperbolic")]))
    offered = {
        "potential": lambda x: x[0] + x[1],
        "drift": lambda x, t: t * x[::-1][: 3 if kind == "rotations" else None],
        "absorb": sj.Cap(aside, 0.6),
        "reflect": ~sj.Cap(x0, 0.7),
    }
    options = {name: offered[name] for name in acting}
    options |= {"n_walkers": n_walkers, "observe": lambda w: w.x}
    options |= {"space": space, "propagator": getattr(sj.propagators, propagator), "keep": keep}
    return lambda: sj.simulate(jax.random.key(0), x0, 0.3, 6, **options, **UNCHECKED)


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
                run = jax.eval_shape(walk(kind, "gaussian", force + region, keep, 16))
                assert run.mean.shape[0] == 7 and (run.paths is None) == (keep != "paths")
