import dataclasses
from functools import cache

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import spherejax as sj

from support import FIXTURES

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
matplotlib.use("agg")


@pytest.fixture
@cache
def run():
    cosine = sj.observers.legendre(1)
    return sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=100_000, observe=cosine)


def test_a_free_walk_is_drawn_on_its_exact_law(run):
    figure = sj.plot.walk(run)
    end, mean = figure.axes
    heights, edges, _ = end.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    np.testing.assert_allclose(end.lines[0].get_ydata(), heights, atol=0.06)
    np.testing.assert_array_equal(mean.lines[0].get_xydata(), np.c_[run.times, run.mean])
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    forced = dataclasses.replace(run, settings=run.settings | {"potential": True})
    assert not sj.plot.walk(forced, Figure().subplots()).axes[0].lines


def test_it_draws_on_the_axes_given_and_on_no_others(run):
    open_figures, figure = pyplot.get_fignums(), Figure()
    first, second, third = figure.subplots(1, 3)
    assert sj.plot.walk(run, second, panels="mean") is figure
    assert second.has_data() and not first.has_data() and not third.has_data()
    sj.plot.walk(run, ax=[third, first])
    assert "distance" in third.get_xlabel() and first.get_xlabel() == "τ"
    assert pyplot.get_fignums() == open_figures and len(figure.axes) == 3
    with pytest.raises(ValueError, match=r"among \['end', 'mean'\]"):
        sj.plot.walk(run, panels="speed")
    with pytest.raises(ValueError, match="3 axes"):
        sj.plot.walk(run, figure.axes)


def test_a_users_names_stay_text_and_any_shape_is_drawn(run, tmp_path):
    mean = {r"$\bad{$": np.ones((5, 2)), "bins": (np.ones((5, 40)),)}
    figure = sj.plot.walk(dataclasses.replace(run, mean=mean, stderr=mean), path=tmp_path / "w.svg")
    assert [axes.get_ylabel() for axes in figure.axes[1:]] == [r"\$\bad{\$", "bins/0, at the end"]
    assert b"<svg" in (tmp_path / "w.svg").read_bytes()


def test_stored_walks_are_drawn(tmp_path):
    on_sphere, on_mesh = (sj.Run.load(FIXTURES / f"{n}_v1.npz") for n in ("walk", "walk_mesh"))
    end, _ = sj.plot.walk(on_sphere, path=tmp_path / "a.png").axes
    heights, edges, _ = end.patches[0].get_data()
    np.testing.assert_allclose(heights * np.diff(edges), on_sphere.mean["histogram"][-1])
    assert sj.plot.walk(on_mesh, Figure().subplots()).axes[0].name == "3d"


def test_a_curve_keeps_its_ends_and_names_the_exact_line_once():
    times, axes = np.linspace(0, 1, 500), Figure().subplots()
    for rate in 1, 2:
        sj.plot.curve((times, rate * times, 0 * times), axes, exact=rate * times, label=f"r{rate}")
    assert sorted(axes.get_legend_handles_labels()[1]) == ["exact", "r1", "r2"]
    assert axes.lines[0].get_xydata()[[0, -1]].tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize("name", sj.plot.__all__)
def test_another_kind_of_result_is_refused(name):
    with pytest.raises(TypeError, match="got str"):
        getattr(sj.plot, name)(*["walk.npz"] * (3 if name == "smoothed" else 1))
