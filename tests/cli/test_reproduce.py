import json

import jax
import numpy as np
import pytest

from spherejax.paper.analytic import PAPER_TABLE

from support import FIXTURES, assert_refused, reference


def test_the_paper_is_reproduced(command, tmp_path):
    status, output, errors = command("reproduce", "--out", tmp_path)
    assert status == 0 and "(1.8e-09)" in output and "100%" in errors
    results = json.loads((tmp_path / "results.json").read_text())
    assert (results["format"], results["version"]) == ("spherejax.reproduce", 1)
    released = json.loads((FIXTURES / "reproduce_v1.json").read_text())
    assert jax.tree.structure(results) == jax.tree.structure(released) and results["seed"] == 0
    for row, expected in zip(results["kl_table"], reference("kl_table"), strict=True):
        del expected["normalization"]
        assert row == pytest.approx(expected, rel=1e-3, abs=0)
        for computed, printed in zip(list(row.values())[1:], PAPER_TABLE[row["tau"]], strict=True):
            assert abs(computed - printed) <= 10 ** (np.floor(np.log10(printed)) - 1)

    assert results["monte_carlo"]["n_walkers"] == 5_000_000
    new, coarse, fine, exact = walks = results["monte_carlo"]["walks"]
    assert coarse["total_variation"] > fine["total_variation"] > new["total_variation"]
    assert new["total_variation"] > 1.5 * new["noise_floor"]
    assert exact["total_variation"] == pytest.approx(exact["noise_floor"], rel=0.3)
    moments = {(r["propagator"], r["n_steps"]): r["mean_p1"] for r in reference("walk_moments")}
    for walk in walks:
        bias = moments[walk["propagator"], walk["n_steps"]] - np.exp(-2)
        assert abs(walk["cos_error"] - bias) < 4 * walk["cos_stderr"]

    chain, shuffled, table = results["samplers"]["methods"]
    assert chain["correlation_at_lag"]["1"] > 0.3 and shuffled["correlation_at_lag"]["1000"] > 0.3
    assert max(abs(m["correlation_at_lag"]["1"]) for m in (shuffled, table)) < 4e-3
    assert table["largest_cdf_error"] < 2e-3 and chain["largest_cdf_error"] < 5e-3
    assert len([p for p in tmp_path.glob("*.png") if p.read_bytes().startswith(b"\x89PNG")]) == 5


def test_an_unwritable_folder_is_refused_first(command, tmp_path):
    (tmp_path / "file").touch()
    assert_refused(command("reproduce", "--out", tmp_path / "file" / "x"), "cannot write", "--out")
    assert_refused(command("reproduce", "--walkers", "many"), "--walkers")
