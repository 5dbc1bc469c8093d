import json

import pytest

import spherejax as sj

from support import assert_refused


def test_it_prints_the_exponent_and_both_divergences(command, tmp_path):
    status, output, _ = command("fit", "--out", tmp_path)
    assert status == 0
    assert all(figure in output for figure in ("0.54237", "1.552e-04", "4.361e-05", "converged"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert sj.fit.load(tmp_path / "fit.json").params["exponent"] == pytest.approx(0.54238, abs=1e-5)


def test_json(command, tmp_path):
    document = json.loads(command("fit", "exponent", "--tau", 2, "--json", "--out", tmp_path)[1])
    assert document["converged"] and document["taus"] == [2] and len(document["files"]) == 2
    assert document["params"]["exponent"] == pytest.approx(0.52821, abs=1e-5)


@pytest.mark.slow
def test_normalization_reports_the_mass_that_kl_cannot_see(command, tmp_path):
    document = json.loads(
        command("fit", "normalization", "--tau", 2, "--json", "--out", tmp_path)[1]
    )
    assert document["mass_error_before"] == pytest.approx([1 - 1 / 1.467632044126])
    assert document["mass_error"][0] < 1e-4


@pytest.mark.slow
def test_bessel_over_a_range(command, tmp_path):
    status, output, _ = command("fit", "bessel", "--tau-range", 0.5, 2, "--out", tmp_path)
    fit = sj.fit.load(tmp_path / "fit.json")
    assert status == 0 and "c24" in output and "8.874e-04" in output  # the paper's KL at τ = 2
    assert fit.taus[[0, -1]].tolist() == [0.5, 2] and (fit.kl < fit.kl_before).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("spline", "'exponent'"),
        ("--tau -1", "tau must be from"),
        ("--tau nan", "finite"),
        ("--tau-range 2 1", "empty"),
        ("--tau 1 --tau-range 1 2", "not both"),
        ("--dim 0", "dim"),
        ("--space rotations --dim 2", "dimension 3"),
        ("bessel --dim 3", "2-sphere"),
    ],
)
def test_bad_input(arguments, words, command, tmp_path):
    assert_refused(command("fit", *arguments.split(), "--out", tmp_path), words)
    assert not list(tmp_path.iterdir())
