"""From the flags of `spherejax simulate` to a space, a start, forces, regions and observers."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax import propagators
from spherejax._core.checks import as_count, require_non_negative, require_positive
from spherejax._core.vectors import dot
from spherejax.cli.output import parse_numbers
from spherejax.distribution.uniform import sample_uniform
from spherejax.spaces import surfaces
from spherejax.spaces.base import ConstantCurvature
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.charts import MIRRORED
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere
from spherejax.walk import observers
from spherejax.walk.job import Job, prepare
from spherejax.walk.movers import default_propagator
from spherejax.walk.regions import Cap
from spherejax.walk.step import Walker

# Each surface with its default sizes.
_SURFACES: dict[str, tuple[Any, tuple[float, ...]]] = {
    "torus": (surfaces.torus, (2, 1)),
    "ellipsoid": (surfaces.ellipsoid, (1, 1, 1.5)),
    "red-blood-cell": (surfaces.red_blood_cell, (3.91,)),
    "catenoid": (surfaces.catenoid, (1,)),
    "gyroid": (surfaces.gyroid, (2 * math.pi,)),
}
SPACES = ("sphere", "hyperbolic", "rotations", *_SURFACES)
_PROPAGATORS = "exact", "semiclassical", "hke", "gaussian", "projected", "bessel", "corrected"
_BINS, _RECORDS, _MOST_UNIFORM = 100, 100, 10**8


@dataclass(frozen=True, eq=False)
class Setting:
    """A walk that is ready to run. `record` holds all that determines its result."""

    record: dict[str, Any]
    space: Any
    edges: np.ndarray | None  # of the histogram of θ

    @property
    def on_surface(self) -> bool:
        return not isinstance(self.space, ConstantCurvature)

    @property
    def absorbs(self) -> bool:
        return bool(self.record["absorb"])

    @property
    def is_free(self) -> bool:
        """Whether the walk has an exact law."""
        return not (self.on_surface or any(self.record[k] for k in ("field", "absorb", "reflect")))

    @property
    def mesh_notes(self) -> list[str]:
        """What was repaired in a mesh, and what else its owner should know."""
        if not isinstance(self.space, Mesh):
            return []
        notes = list(self.space.repairs)
        if open_edges := np.count_nonzero(self.space._charts.links & MIRRORED):
            action = "absorb" if "boundary" in self.record["absorb"] else "reflect"
            notes.append(f"has {open_edges:,} open edges, which {action}")
        if self.record["tau"] < self.space.face_areas.mean():
            notes.append("has faces wider than the walk, so the density is blurred: raise --tau")
        return notes

    def exact_means(self, tau: Any) -> dict[str, Any]:
        if not self.is_free:
            return {}
        if isinstance(self.space, Rotations):
            return {"cos_theta": (3 * np.exp(-tau) - 1) / 2}
        name = "cos_theta" if self.space.curvature > 0 else "cosh_theta"
        return {name: np.exp(-self.space.curvature * self.space.dim * tau / 2)}

    def job(self) -> Job:
        record, space = self.record, self.space
        key, start_key = jax.random.split(jax.random.key(record["seed"]))
        x0, field = record["start"], record["field"]
        if x0 == "uniform":
            count = as_count("--walkers with --start uniform", record["walkers"], 1, _MOST_UNIFORM)
            x0 = sample_uniform(start_key, count, space=space)
        else:
            x0 = _point("--start", x0, space)
        return prepare(
            key,
            x0,
            record["tau"],
            record["steps"],
            space=space,
            propagator=getattr(propagators, record["propagator"]),
            n_walkers=record["walkers"],
            observe=self._observe,
            every=record["every"],
            keep=record["keep"],
            potential=Partial(_uniform_field, np.array(field)) if field else None,
            absorb=[self._region("--absorb", text) for text in record["absorb"]] or None,
            reflect=[self._region("--reflect", text) for text in record["reflect"]] or None,
        )

    def _observe(self, walker: Walker) -> dict[str, Any]:
        seen: dict[str, Any] = {"alive": walker.alive} if self.absorbs else {}
        if self.edges is None:
            shift = walker.x - walker.x0
            return seen | {"position": walker.x, "squared_displacement": dot(shift, shift)}
        histogram = observers.histogram(_BINS, space=self.space, max_distance=self.edges[-1])
        name = "cos_theta" if self.space.curvature > 0 else "cosh_theta"
        cosine = observers.legendre(1, space=self.space)
        return seen | {name: cosine(walker), "histogram": histogram(walker)}

    def _region(self, flag: str, text: str) -> Any:
        if text == "boundary":
            if not isinstance(self.space, Mesh):
                raise ValueError(f"{flag} boundary needs a mesh file as --space")
            return self.space.boundary
        center, colon, angle = text.removeprefix("outside:").partition(":")
        if not colon:
            raise ValueError(f"{flag} must be a centre and an angle, such as 0,0,1:0.3, got {text}")
        typed = parse_numbers(flag, center, self.space._width)
        cap = Cap(_point(flag, typed, self.space), parse_numbers(flag, angle, 1)[0])
        return ~cap if text.startswith("outside:") else cap


@dataclass(frozen=True)
class Flags:
    """The flags as given."""

    tau: float | None
    diffusivity: float | None
    time: float | None
    radius: float | None
    steps: float
    walkers: float
    space: str
    dim: int | None
    propagator: str | None
    start: str | None
    field: str | None
    absorb: list[str]
    reflect: list[str]
    keep: str
    every: int | None
    float64: bool
    seed: int

    def resolve(self) -> Setting:
        steps, walkers = as_count("--steps", self.steps), as_count("--walkers", self.walkers)
        if self.propagator not in (None, *_PROPAGATORS):
            raise ValueError(
                f"--propagator must be one of {', '.join(_PROPAGATORS)}, got {self.propagator}"
            )
        space = self._space()
        if self.field and isinstance(space, Rotations):
            raise ValueError("--field has no meaning on rotations, where q and −q are one point")
        tau = self._tau(space)
        divisors = [n for n in range(1, 10 * _RECORDS + 1) if steps % n == 0]
        records = min(divisors, key=lambda n: abs(math.log(n / _RECORDS)))
        record = vars(self) | {
            "tau": tau,
            "steps": steps,
            "walkers": walkers,
            "dim": space.dim,
            "propagator": self.propagator or default_propagator(space).__name__,
            "start": self._start(space),
            "field": parse_numbers("--field", self.field, space._width) if self.field else None,
            "every": steps // records if self.every is None else self.every,
        }
        if isinstance(space, Mesh):
            content = space.vertices.tobytes() + space.faces.tobytes()
            record |= {"space": Path(self.space).name, "mesh": hashlib.sha256(content).hexdigest()}
        if not isinstance(space, ConstantCurvature):
            return Setting(record, space, None)
        outward = max(-space.curvature, 0) * (space.dim - 1) / 2 * tau
        reach = outward + (math.sqrt(space.dim) + 4) * math.sqrt(tau)
        reach = math.inf if tau == 0 or (self.field and space.curvature > 0) else reach
        reach = min(reach, space.max_distance, 2 * outward + 35)
        return Setting(record, space, np.linspace(0, reach, _BINS + 1))

    def _space(self) -> Any:
        name, colon, sizes = self.space.partition(":")
        if self.space in ("sphere", "hyperbolic"):
            return (Sphere if name == "sphere" else Hyperbolic)(2 if self.dim is None else self.dim)
        if self.dim is not None:
            raise ValueError("--dim applies only to --space sphere and --space hyperbolic")
        if self.space == "rotations":
            return Rotations()
        if name in _SURFACES:
            make, defaults = _SURFACES[name]
            return make(
                *(parse_numbers(f"--space {name}", sizes, len(defaults)) if colon else defaults)
            )
        if not Path(self.space).is_file():
            raise ValueError(
                f"--space must be {', '.join(SPACES)} or a mesh file, got {self.space}"
            )
        return Mesh.load(self.space)

    def _tau(self, space: Any) -> float:
        if self.diffusivity is None and self.time is None and self.radius is None:
            require_non_negative(**{"--tau": self.tau or 0})
            return 1.0 if self.tau is None else self.tau
        if self.tau is not None or self.diffusivity is None or self.time is None:
            raise ValueError("give either --tau, or --diffusivity and --time (and --radius)")
        if self.radius is not None and not isinstance(space, Sphere | Hyperbolic):
            raise ValueError(
                "--radius is for spheres and saddles: other spaces have their own size"
            )
        radius = 1.0 if self.radius is None else self.radius
        require_non_negative(**{"--diffusivity": self.diffusivity, "--time": self.time})
        require_positive(**{"--radius": radius})
        return 2 * self.diffusivity * self.time / radius**2

    def _start(self, space: Any) -> Any:
        if self.start == "uniform":
            return self.start
        if self.start is not None:
            return parse_numbers("--start", self.start, space._width)
        if isinstance(space, Mesh):  # the middle of its highest face
            centres = space.vertices[space.faces].mean(1)
            return centres[centres[:, 2].argmax()].tolist()
        return np.asarray(space.origin).tolist()


def _uniform_field(field: Array, x: Array) -> Array:
    return -dot(field.astype(x.dtype), x)


def _point(flag: str, typed: list[float], space: Any) -> list[float]:
    """A typed point, moved onto the space: nobody types 1/√3 to enough digits."""
    try:
        return np.asarray(space.project(typed)).tolist()
    except ValueError:
        raise ValueError(f"{flag} {typed} has no nearest point on {space}") from None
