"""Helpers that several test files use."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
RELEASE_2 = FIXTURES / "61a6acd"  # what that commit wrote
# For walks whose steps are too large on purpose, or whose check would only add to the compiling.
UNCHECKED = {"tolerance": np.inf}
OCTAHEDRON = (
    np.r_[np.eye(3), -np.eye(3)],
    [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)],
)
# For a test with `dtype` that compiles for long.
float64_in_the_slow_suite = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)], indirect=True
)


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


def tolerance(dtype, single, double):
    return single if dtype is np.float32 else double


def near_points(space, count, dtype, seed=0):
    """Points all over a closed space, or within a few units of the hyperbolic origin."""
    raw = np.random.default_rng(seed).normal(size=(count, len(space.origin)))
    if space.curvature > 0:
        return (raw / np.linalg.norm(raw, axis=1, keepdims=True)).astype(dtype)
    raw *= 2 / np.sqrt(space.dim)
    raw[:, 0] = np.sqrt(1 + (raw[:, 1:] ** 2).sum(1))
    return raw.astype(dtype)


def compilations(function):
    """How many programs XLA compiles while the function runs."""
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        function()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return sum(event.endswith("backend_compile_duration") for event in events)


def python(*arguments, devices=None, **options):
    """Start Python on this checkout, in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    if devices:
        environment["JAX_NUM_CPU_DEVICES"] = str(devices)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes, **options
    )


def finished(process, timeout=900):
    """The output of a process that must succeed."""
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
