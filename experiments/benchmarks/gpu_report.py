"""What would each program cost on a GPU? XLA compiles it for an H100; none need be present.

These are counts from the compiled program, and no timings: the kernels that it launches, the bytes
that those read and write, and the times that the host waits for a condition. It needs jax[cuda13].
"""

import argparse
import math
import os
import re
from collections import Counter

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
import numpy as np
from jax.experimental import topologies

import spherejax as sj

DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 335 * 10**10,
    "cuda_compute_capability": "{ major: 9 }",
}
WALKERS, STEPS, NORTH, CAP = 2**20, 4096, [0, 0, 1.0], sj.Cap([0, 0, -1], 0.3)
OCTAHEDRON = sj.Mesh(
    np.r_[np.eye(3), -np.eye(3)], [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]
)


def compiled_text(function, *shapes):
    """The optimised HLO of `function(key, *arrays)`."""
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = (
        f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info {{ major: 9 }} '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    node = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(node.devices[0])
    kinds = [((2,), np.uint32), *((shape, np.float32) for shape in shapes)]
    arguments = [jax.ShapeDtypeStruct(*kind, sharding=place) for kind in kinds]
    return jax.jit(function).lower(*arguments).compile().as_text()


def n_bytes(shape):
    found = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", s))) for _, bits, s in found
    )


def counts(text, turns):
    """A loop whose end is data is taken to turn `turns` times if it is the outermost, else once."""
    computations, name = {}, None
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?(%\S+) .*\{$", line):
            name = "entry" if header[1] else header[2]
        elif row := re.match(r"\s+(?:ROOT )?(%\S+) = (.+?) ([a-z-]+)\((.*?)\)(.*)", line):
            computations.setdefault(name, {})[row[1]] = row.groups()[1:]

    def total(name, turns):
        rows, found = computations[name], Counter()
        for shape, operation, operands, options in rows.values():
            if operation in ("fusion", "copy", "custom-call", "sort", "fft"):
                read = (rows[operand][0] for operand in re.findall(r"%[\w.-]+", operands))
                found.update(launches=1, bytes=sum(map(n_bytes, (shape, *read))))
            elif operation == "conditional":
                branches = (total(each, turns) for each in re.findall(r"%[\w.-]+", options))
                found.update(max(branches, key=lambda each: each["launches"]), waits=1)
            elif operation in ("while", "call"):
                known = re.search(r"known_trip_count\W+n\W+(\d+)", options)
                is_open = operation == "while" and not known
                body = re.search(r"(?:body|to_apply)=(%[\w.-]+)", options)[1]
                each = total(body, 1 if is_open else turns)
                if is_open:
                    each += total(re.search(r"condition=(%[\w.-]+)", options)[1], 1)
                    each["waits"] += 1
                times = turns if is_open else int(known[1]) if known else 1
                found.update({kind: times * count for kind, count in each.items()})
        return found

    return total("entry", turns)


def walk(x0=NORTH, turns=1, **options):
    def run(key, tau):
        return sj.simulate(key, x0, tau, STEPS, n_walkers=WALKERS, block_size=WALKERS, **options)

    return run, [()], STEPS, WALKERS, turns


def passage(**options):
    """One turn of the queue is 32 moves. What comes before and after it is counted too."""

    def run(key):
        return sj.first_passage(key, NORTH, CAP, n_walkers=WALKERS, block_size=WALKERS, **options)

    return run, [], 1000 * 32, WALKERS, 1000


def wave_steps():
    """One turn of the loop is two steps. The mesh is a square of 1,000 vertices."""
    at = np.arange(1000).reshape(25, 40)
    quads = np.dstack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]]).reshape(-1, 4)
    sheet = sj.Mesh(np.c_[at.ravel() // 40, at.ravel() % 40, np.zeros(1000)], quads)
    return lambda _, values: sj.smooth(values, 9.0, space=sheet), [(1000,)], 2000, 1000, 1000


def call(function, *shapes):
    return function, shapes, 1, math.prod(size for size in shapes[0] if size > 4), 1


MANY, LOOKS = (10**6, 3), STEPS // 64
PROGRAMS = {
    "free": walk(),
    "Legendre moment": walk(observe=sj.observers.legendre(1)),
    "histogram": walk(observe=sj.observers.histogram(100)),
    "potential": walk(potential=lambda x: -3 * x[2]),
    "diffusivity": walk(diffusivity=lambda x: 2 + x[2]),
    "trap": walk(absorb=CAP, turns=LOOKS),
    "reactive trap": walk(absorb=sj.Reactive(CAP, 1.0), turns=LOOKS),
    "cap as a wall": walk(reflect=CAP),
    "user's wall": walk(reflect=lambda x: x[2] + 0.3 + 0.2 * x[0] * x[1]),
    "hyperbolic plane": walk([1.0, 0, 0], space=sj.Hyperbolic(2)),
    "rotations": walk([0, 0, 0, 1.0], space=sj.Rotations()),
    "torus": walk([3.0, 0, 0], space=sj.surfaces.torus(2, 1)),
    "mesh": walk(space=OCTAHEDRON),
    "passage by jumps": passage(),
    "passage by steps": passage(potential=lambda x: x[2]),
    "sample": call(sj.sample, MANY, MANY[:1]),
    "score": call(lambda _, *arrays: sj.score(*arrays), MANY, MANY, MANY[:1]),
    "kernel_density": call(lambda _, x, at: sj.kernel_density(x, 0.1, at=at), MANY, (10**4, 3)),
    "smooth": call(lambda _, *arrays: sj.smooth(*arrays), (1024, 2048), ()),
    "smooth on a mesh": wave_steps(),
    "locating on a mesh": call(lambda _, x: OCTAHEDRON.project(x), MANY),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="Only the programs whose names begin so.")
names = tuple(parser.parse_args().names) or ""
print(f"Counts for an H100 from JAX {jax.__version__}, for each step or call. None is a timing.")
print(f"{'program':20}{'launches':>10}{'bytes an entry':>16}{'host waits':>12}")
for name, (function, shapes, steps, entries, turns) in PROGRAMS.items():
    if name.startswith(names):
        found = counts(compiled_text(function, *shapes), turns)
        launches, moved, waits = (found[kind] / steps for kind in ("launches", "bytes", "waits"))
        print(f"{name:20}{launches:10,.2f}{moved / entries:16,.1f}{waits:12.3f}", flush=True)
