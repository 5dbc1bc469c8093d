"""Helpers that several test files use."""

import csv
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def reference(name):
    """The rows of a table under tests/reference, with numbers as floats."""
    with (ROOT / "tests" / "reference" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [{k: v if v[0].isalpha() else float(v) for k, v in row.items()} for row in rows]


def column(rows, name):
    return np.array([row[name] for row in rows])


def standard_errors(samples, expected):
    """How many standard errors the mean of the samples lies from the expected value."""
    samples = np.asarray(samples, np.float64)
    return np.abs(samples.mean(0) - expected) / (samples.std(0) / np.sqrt(len(samples)))


def assert_refused(result, *words):
    """A command ended with status 2 and one line that has these words."""
    status, output, errors = result
    assert (status, output) == (2, "")
    (line,) = [line for line in errors.splitlines() if line.startswith("spherejax: error: ")]
    assert all(word in line for word in words), line
