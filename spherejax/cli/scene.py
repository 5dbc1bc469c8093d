"""What the flags of `simulate` and `passage` share: a space, starts, a field, walls and units."""

import hashlib
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from typer import Option

import spherejax as sj
from spherejax.cli.flags import in_range, parse_numbers, whole_number

# Each surface with its default sizes.
_SURFACES: dict[str, tuple[Callable[..., sj.ImplicitSurface], tuple[float, ...]]] = {
    "torus": (sj.surfaces.torus, (2, 1)),
    "ellipsoid": (sj.surfaces.ellipsoid, (1, 1, 1.5)),
    "red-blood-cell": (sj.surfaces.red_blood_cell, (3.91,)),
    "catenoid": (sj.surfaces.catenoid, (1,)),
    "gyroid": (sj.surfaces.gyroid, (2 * math.pi,)),
}
SPACES = ("sphere", "hyperbolic", "rotations", *_SURFACES)
_PROPAGATORS = "exact", "semiclassical", "hke", "gaussian", "projected", "bessel", "corrected"
_MOST_UNIFORM = 10**8
_FAR = 0.02  # warn if a typed point is further off a surface than this fraction of its size
_CAP = "X,Y,Z:ANGLE"

AnySpace = sj.Sphere | sj.Hyperbolic | sj.Rotations | sj.ImplicitSurface | sj.Mesh

Radius = Annotated[
    float | None,
    Option(help="R, in the units of D. Leave it out if D is a rotational one. [default: 1]"),
]
Walkers = Annotated[float, Option(metavar="N", help="Number of walkers, such as 1e6.")]
Space = Annotated[
    str, Option(help=f"{', '.join(SPACES)}, or a mesh file. Sizes follow a colon: torus:2,1.")
]
Dim = Annotated[int | None, Option(help="Dimension of a sphere or hyperbolic space. [default: 2]")]
Propagator = Annotated[
    str | None,
    Option(
        help="exact, semiclassical, hke, gaussian, projected, bessel or corrected. "
        "[default: exact; on a surface corrected, on a mesh gaussian]"
    ),
]
Start = Annotated[
    str | None,
    Option(
        metavar="X,Y,Z",
        help="Starting point, or 'uniform'. "
        "[default: the space's origin, which on a sphere is the north pole; or a mesh's top]",
    ),
]
Field = Annotated[
    str | None,
    Option(
        metavar="X,Y,Z",
        help="Uniform field F: the potential −F·x in kT, where x is the position over R.",
    ),
]
Absorb = Annotated[
    list[str] | None,
    Option(
        metavar=_CAP,
        help="An absorbing cap: its centre, and its angle in radians (on a surface, a radius). "
        "A leading 'outside:' takes its complement, and 'boundary' takes a mesh's open edges. "
        "Repeatable.",
    ),
]
Reflect = Annotated[
    list[str] | None, Option(metavar=_CAP, help="A reflecting cap, written as for --absorb.")
]
Decay = Annotated[
    float | None,
    Option(help="A rate of removal: per unit time with --diffusivity, and otherwise per unit τ."),
]
Float64 = Annotated[bool, Option("--float64", help="Walk in double precision.")]
CheckpointSeconds = Annotated[
    float, Option(min=0, help="Time between checkpoints. The same command resumes from one.")
]
Distributed = Annotated[
    bool, Option("--distributed", help="Join the other processes of a cluster job.")
]


def space_named(text: str, dim: int | None) -> AnySpace:
    """The space that --space and --dim describe."""
    name, colon, sizes = text.partition(":")
    if text in ("sphere", "hyperbolic"):
        return (sj.Sphere if name == "sphere" else sj.Hyperbolic)(2 if dim is None else dim)
    if dim is not None:
        raise ValueError("--dim applies only to --space sphere and --space hyperbolic")
    if text == "rotations":
        return sj.Rotations()
    if name in _SURFACES:
        make, defaults = _SURFACES[name]
        return make(
            *(parse_numbers(f"--space {name}", sizes, len(defaults)) if colon else defaults)
        )
    if not Path(text).is_file():
        raise ValueError(f"--space must be {', '.join(SPACES)} or a mesh file, got {text}")
    return sj.Mesh.load(text)


def recorded(flags: dict[str, Any], space: AnySpace) -> dict[str, Any]:
    """Check the flags and fill in their defaults. This record determines the result."""
    if (propagator := flags["propagator"]) not in (None, *_PROPAGATORS):
        raise ValueError(f"--propagator must be one of {', '.join(_PROPAGATORS)}, got {propagator}")
    best = "gaussian" if isinstance(space, sj.Mesh) else "corrected"
    return recorded_problem(flags, space) | {
        "walkers": whole_number("--walkers", flags["walkers"]),
        "propagator": propagator or (best if is_surface(space) else "exact"),
    }


def recorded_problem(flags: dict[str, Any], space: AnySpace) -> dict[str, Any]:
    """`recorded`, for the flags that are not about walkers."""
    if (field := flags["field"]) and isinstance(space, sj.Rotations):
        raise ValueError("--field has no meaning on rotations, where q and −q are one point")
    record = flags | {
        "dim": space.dim,
        "start": _start(flags["start"], space),
        "field": parse_numbers("--field", field, width(space)) if field else None,
    }
    if record.get("decay") is None:  # the records in released checkpoints have no such entry
        record.pop("decay", None)
    else:
        in_range("--decay", flags["decay"])
    if isinstance(space, sj.Mesh):
        content = space.vertices.tobytes() + space.faces.tobytes()
        record |= {"space": Path(flags["space"]).name, "mesh": hashlib.sha256(content).hexdigest()}
    return record


def physics(record: dict[str, Any], space: AnySpace, avoid: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The arguments that `simulate` and `first_passage` share.

    Uniform starts are drawn outside the walls and the regions in `avoid`.
    """
    shared = problem(record, space)
    if record["start"] != "uniform":
        x0: Any = point("--start", record["start"], space)
    elif isinstance(space, sj.Hyperbolic | sj.ImplicitSurface):
        raise ValueError("--start uniform needs a sphere, rotations or a mesh file: give a point")
    elif record["walkers"] <= _MOST_UNIFORM:
        outside = [*(shared["reflect"] or ()), *avoid] or None
        x0 = sj.sample_uniform(keys(record)[1], record["walkers"], space=space, outside=outside)
    else:
        raise ValueError(f"--walkers with --start uniform must be at most {_MOST_UNIFORM:,}")
    return shared | {"x0": x0, "propagator": getattr(sj.propagators, record["propagator"])}


def problem(record: dict[str, Any], space: AnySpace) -> dict[str, Any]:
    """The arguments that walkers and the solver share, apart from the targets."""
    field, walls = record["field"], [region("--reflect", text, space) for text in record["reflect"]]
    return {
        "space": space,
        "potential": Partial(_uniform_field, np.array(field)) if field else None,
        "reflect": walls or None,
        "decay": _decay_per_tau(record, space),
    }


def _decay_per_tau(record: dict[str, Any], space: AnySpace) -> float | None:
    decay, diffusivity = record.get("decay"), record.get("diffusivity")
    if decay is None or diffusivity is None:
        return decay
    if not diffusivity:
        raise ValueError("--decay needs a --diffusivity above 0, since times are converted to τ")
    return decay / tau_of(diffusivity, 1, record["radius"], space)


def keys(record: dict[str, Any]) -> Array:
    """Two keys from the seed: one for the walk, and one for its starts."""
    return jax.random.split(jax.random.key(record["seed"]))


def tau_of(diffusivity: float, time: float, radius: float | None, space: AnySpace) -> float:
    """τ = 2·D·t/R², from flags that are checked here."""
    if radius is not None and not isinstance(space, sj.Sphere | sj.Hyperbolic):
        raise ValueError(
            "--radius is for spheres and hyperbolic spaces: other spaces have their own size"
        )
    radius = 1.0 if radius is None else in_range("--radius", radius, zero=False)
    return 2 * in_range("--diffusivity", diffusivity) * in_range("--time", time) / radius**2


def region(flag: str, text: str, space: AnySpace) -> Any:
    """The region that one value of --absorb or --reflect describes."""
    if text == "boundary":
        if not isinstance(space, sj.Mesh):
            raise ValueError(f"{flag} boundary needs a mesh file as --space")
        return space.boundary
    center, colon, angle = text.removeprefix("outside:").partition(":")
    if not colon:
        raise ValueError(f"{flag} must be a centre and an angle, such as 0,0,1:0.3, got {text}")
    typed = parse_numbers(flag, center, width(space))
    cap = sj.Cap(point(flag, typed, space), parse_numbers(flag, angle, 1)[0])
    return ~cap if text.startswith("outside:") else cap


def mesh_notes(space: AnySpace, record: dict[str, Any]) -> list[str]:
    """What was repaired in a mesh, what its open edges do, and where the walkers start."""
    if not isinstance(space, sj.Mesh):
        return []
    action = "absorb" if "boundary" in record["absorb"] else "reflect"
    edges = f"has {space.n_open_edges:,} open edges, which {action}"
    notes = [*space.repairs, *[edges] * bool(space.n_open_edges)]
    if record["start"] == space.origin.tolist():
        notes.append(f"walkers start at {_typed(record['start'])}, on top of its largest piece")
    return notes


def started(record: dict[str, Any]) -> str:
    """Where the walkers start, on which a mean time and the shares depend."""
    start = record["start"]
    return f"Start: {start if start == 'uniform' else _typed(start)} (see --start)"


def described(record: dict[str, Any]) -> str:
    """The space's name, with its radius if one was given."""
    return record["space"] + (
        "" if record["radius"] is None else f" of radius {record['radius']:g}"
    )


def _start(text: str | None, space: AnySpace) -> str | list[float]:
    if text == "uniform":
        return text
    if text is not None:
        return parse_numbers("--start", text, width(space))
    return np.asarray(space.origin).tolist()


def is_surface(space: AnySpace) -> bool:
    return isinstance(space, sj.ImplicitSurface | sj.Mesh)


def width(space: Any) -> int:
    """The number of coordinates of a point."""
    return 3 if is_surface(space) else len(space.origin)


def dot(a: Array, b: Array) -> Any:
    """The dot product. A short sum is written out, so that XLA vectorises across the walkers."""
    return sum(p * q for p, q in zip(a, b, strict=True)) if len(a) <= 4 else (a * b).sum()


def _uniform_field(field: Array, x: Array) -> Array:
    return -dot(field.astype(x.dtype), x)


def point(flag: str, typed: list[float], space: AnySpace) -> list[float]:
    """Project a point from a flag onto the space, since nobody types 1/√3 to enough digits."""
    try:
        placed = np.asarray(space.project(typed)).tolist()
    except ValueError:
        raise ValueError(f"{flag} {typed} has no nearest point on {space}") from None
    if is_surface(space):
        extent = np.ptp(space.vertices, axis=0) if isinstance(space, sj.Mesh) else space.origin
        if (distance := math.dist(typed, placed)) > _FAR * np.linalg.norm(np.asarray(extent)):
            warnings.warn(
                f"{flag} {_typed(typed)} is {distance:.3g} from the surface, and was moved to "
                f"{_typed(placed)}. Check its units",
                stacklevel=1,
            )
    return placed


def _typed(point: list[float]) -> str:
    return ",".join(f"{coordinate:.6g}" for coordinate in point)
