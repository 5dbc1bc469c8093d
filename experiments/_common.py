"""What the experiment scripts share: flags, timing, and saving a plot with its record."""

import argparse
import json
import os
import platform
import sys
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import spherejax as sj


def flags(description, **defaults):
    """Parse `--out`, `--seed` and one flag for each default. Sizes may be written as 1e6."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    for name, default in {"out": Path("results/experiments"), "seed": 0, **defaults}.items():
        kind = whole_number if isinstance(default, int) else type(default)
        parser.add_argument("--" + name.replace("_", "-"), type=kind, default=default, help=" ")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # A script may start other processes, and each would claim 75% of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return arguments


def whole_number(text):
    return int(float(text))


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def timed(function):
    """The result of one call, and the seconds it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def best_times(functions, rounds=3):
    """The shortest warm time of each function. They take turns, so noise hits all alike."""
    for function in functions.values():
        timed(function)
    laps = [{name: timed(f)[1] for name, f in functions.items()} for _ in range(rounds)]
    return {name: min(lap[name] for lap in laps) for name in functions}


def panels(columns=1, rows=1, **options):
    figure = Figure(figsize=(5.2 * columns, 4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def against_exact(axes, curve, exact, label):
    """Draw a simulated curve as points on its exact line, and return both for the record."""
    sj.plot.curve(curve, axes, exact=exact, label=label)
    return curve._asdict() | {"exact": exact}


def save(arguments, figure, results):
    """Write the plot and a JSON record, both named after the script."""
    stem = arguments.out / Path(sys.argv[0]).stem
    record = {
        "format": "spherejax.experiment",
        "version": 1,
        "versions": {
            "spherejax": sj.__version__,
            "jax": jax.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "seed": arguments.seed,
        "flags": {name: value for name, value in vars(arguments).items() if name != "out"},
        "results": results,
    }
    draft = stem.with_suffix(".part")
    figure.savefig(draft, format="png", dpi=130)
    draft.replace(stem.with_suffix(".png"))
    draft.write_text(json.dumps(record, indent=1, default=lambda array: array.tolist()))
    draft.replace(stem.with_suffix(".json"))
    print(f"Wrote {stem}.png and {stem}.json")
