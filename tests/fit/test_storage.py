import json
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj

from support import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "fit_v1.json"


def test_the_first_format_still_opens_and_means_the_same(x64):
    fit = sj.fit.load(FIXTURE)
    assert fit.converged and fit.space == sj.Sphere(2)
    assert fit.kl == pytest.approx(4.361e-5, rel=1e-3)
    expected = 0.54238 * np.log(2 / np.sin(2)) - 2 - np.log(2 * np.pi)
    assert fit.propagator(2.0, 1.0, fit.space) == pytest.approx(expected, abs=1e-5)


def test_a_fit_of_ones_own_keeps_every_digit(tmp_path):
    def f(params, theta, tau, space):
        return params["layers"][1][0, 1] * theta + params["b"]

    params = {"layers": (np.float64(1 / 3), np.array([[np.e, np.pi]])), "b": np.float64(1e-300)}
    fit = sj.fit.load(FIXTURE)
    own = sj.fit.Fit(**{**vars(fit), "params": params, "propagator": sj.fit._fit.bind(f, params)})
    sj.fit.save(tmp_path / "a.json", replace(own, kl=np.array([np.inf]), space=sj.Rotations()))

    like = {"layers": (0, np.zeros((1, 2))), "b": 0}
    loaded = sj.fit.load(tmp_path / "a.json", f, like)
    np.testing.assert_equal(loaded.params, params)
    assert (loaded.kl, loaded.space) == (np.inf, sj.Rotations())
    assert loaded.propagator(2.0, 1.0, loaded.space) == pytest.approx(2 * np.pi)
    with pytest.raises(ValueError, match=r"load\(path, f, params\)"):
        sj.fit.load(tmp_path / "a.json")
    with pytest.raises(ValueError, match="but the file has"):
        sj.fit.load(tmp_path / "a.json", f, {"b": 0})


def gaussian(width, theta, tau, space, scale=1.0, edit=lambda theta, tau: 0):
    """With a width of 1, it is the exact kernel of H³."""
    exact = jnp.log(theta / jnp.sinh(theta)) - tau / 2 - 1.5 * jnp.log(2 * np.pi * tau)
    return exact - theta**2 / (2 * tau * width * scale) + edit(theta, tau)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("version", [1, 2])
def test_a_changed_formula_is_noticed(version, tmp_path):
    path = tmp_path / "a.json"
    sj.fit.save(path, sj.fit.propagator(gaussian, 2.0, 0.01, space=sj.Hyperbolic(3)))
    document = json.loads(path.read_text())
    if version == 1:
        path.write_text(
            json.dumps({k: document[k] for k in json.loads(FIXTURE.read_text())} | {"version": 1})
        )
    assert sj.fit.load(path, partial(gaussian, edit=lambda theta, tau: tau), 0).converged
    with pytest.warns(UserWarning, match="formula f has changed.*at tau = 0.01 its KL was"):
        changed = sj.fit.load(path, partial(gaussian, scale=1.02), 0)
    # At so short a time, that is the KL between two Gaussians in three dimensions.
    assert changed.kl == pytest.approx(1.5 * (np.log(1.02) + 1 / 1.02 - 1), rel=0.02)
    assert not changed.converged


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_change_that_leaves_the_kl_alone_is_noticed(tmp_path):
    path = tmp_path / "a.json"
    sj.fit.save(
        path, sj.fit.propagator(gaussian, 2.0, 0.01, space=sj.Hyperbolic(3), loss="unnormalized_kl")
    )
    assert sj.fit.load(path, gaussian, 0).converged
    for edit in (lambda theta, tau: tau), (lambda theta, tau: -jnp.maximum(theta, 2) + 2):
        with pytest.warns(UserWarning, match="formula f has changed.*values differ"):
            sj.fit.load(path, partial(gaussian, edit=edit), 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_opens(encoding, tmp_path):
    (tmp_path / "a.json").write_text(FIXTURE.read_text(), encoding, newline="\r\n")
    assert sj.fit.load(tmp_path / "a.json").params == sj.fit.load(FIXTURE).params


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": "other"}, "not a saved fit"),
        ({"version": 3}, "version 3.*upgrade"),
        ({"family": "new"}, "'new' is missing or unknown"),
        ({"params": {"exponent": [1, 2]}}, "but the file has"),
        ({"params": {"exponent": float("nan")}}, "exponent must be finite"),
        ({"converged": "no"}, "true or false"),
        ({"space": {"name": "Sphere"}}, "'dim' is missing"),
        (None, "not JSON"),
    ],
)
def test_a_damaged_file_is_refused(change, words, tmp_path):
    text = FIXTURE.read_text()
    (tmp_path / "a.json").write_text(json.dumps(json.loads(text) | change) if change else text[:50])
    with pytest.raises(ValueError, match=words):
        sj.fit.load(tmp_path / "a.json")
