import json

import numpy as np
import pytest

import spherejax as sj

from support import assert_refused

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.slow
def test_a_search_in_physical_units(command, tmp_path):
    """On a circle of radius 2, an arc of length L = 2·(2π − 1) lies between the target's ends."""
    flags = "--dim", 1, "--start", "1,0", "--absorb", "-1,0:0.5", "--diffusivity", 3, "--radius", 2
    status, output, _ = command("solve", *flags, "--out", tmp_path, "--json")
    document, length = json.loads(output), 2 * (2 * np.pi - 1)
    assert status == 0 and (document["format"], document["unit"]) == ("spherejax.solution", "t")
    assert document["mean"] == pytest.approx(length**2 / (8 * 3), rel=1e-6)
    rates = [row["rate"] for row in document["rates"]]
    np.testing.assert_allclose(rates, 3 * (np.pi * np.arange(1, 4) / length) ** 2, rtol=1e-6)
    assert document["final"]["survival"] == pytest.approx(4 / np.pi * np.exp(-3), rel=1e-4)
    stored = sj.solve.load(tmp_path / "solution.npz")
    assert stored.extras["physical_mean_time"] == document["mean"]
    assert (tmp_path / "solution.png").stat().st_size > 10_000
    assert "Mean time: t = 4.6520078 ±" in command("solve", *flags, "--out", tmp_path)[1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--space", "rotations"], "spherejax simulate or passage"),
        (["--rate", 2], "need targets"),
        (["--time", 2], "needs --diffusivity"),
        (["--tolerance", 0], "--tolerance must be positive"),
    ],
)
def test_bad_flags_are_refused(command, tmp_path, flags, words):
    assert_refused(command("solve", *flags, "--out", tmp_path), words)
