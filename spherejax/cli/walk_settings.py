"""Turns the flags of `spherejax simulate` into a space, a start, forces, regions and observers."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import spherejax as sj
from spherejax.cli import scene
from spherejax.cli.flags import in_range, whole_number

_BINS, _RECORDS = 100, 100


@dataclass(frozen=True, eq=False)
class Setting:
    """A walk that is ready to run. `record` holds all that determines its result."""

    record: dict[str, Any]
    space: Any
    edges: np.ndarray | None  # of the histogram of θ
    # False for a checkpoint of release 0.1, which lacks that histogram.
    counts_survivors: bool = True

    @property
    def on_surface(self) -> bool:
        return scene.is_surface(self.space)

    @property
    def can_end(self) -> bool:
        """Whether walkers can end, in a trap or by decay."""
        return bool(self.record["absorb"]) or "decay" in self.record

    @property
    def is_free(self) -> bool:
        """Whether the walk has an exact law."""
        return not (
            self.on_surface or self.can_end or self.record["field"] or self.record["reflect"]
        )

    @property
    def mesh_notes(self) -> list[str]:
        """Notes on a mesh for the user: its repairs, open edges, and faces that are too wide."""
        notes = scene.mesh_notes(self.space, self.record)
        if isinstance(self.space, sj.Mesh) and self.record["tau"] < self.space.face_areas.mean():
            notes.append("has faces wider than the walk, so the density is blurred: raise --tau")
        return notes

    def exact_means(self, tau: float | np.ndarray) -> dict[str, Any]:
        """The exact means of the observables at τ, which are known only for a free walk."""
        if not self.is_free:
            return {}
        if isinstance(self.space, sj.Rotations):
            return {"cos_theta": (3 * np.exp(-tau) - 1) / 2}
        name = "cos_theta" if self.space.curvature > 0 else "cosh_theta"
        return {name: np.exp(-self.space.curvature * self.space.dim * tau / 2)}

    def physics(self) -> dict[str, Any]:
        """The arguments that `simulate` and `choose_steps` share."""
        absorb = [scene.region("--absorb", text, self.space) for text in self.record["absorb"]]
        physics = scene.physics(self.record, self.space)
        return physics | {"tau": self.record["tau"], "absorb": absorb or None}

    def with_steps(self, steps: int) -> "Setting":
        """Set the number of steps and, unless --every was given, aim at about 100 records."""
        divisors = [n for n in range(1, 10 * _RECORDS + 1) if steps % n == 0]
        records = min(divisors, key=lambda n: abs(math.log(n / _RECORDS)))
        every = steps // records if self.record["every"] is None else self.record["every"]
        return replace(self, record=self.record | {"steps": steps, "every": every})

    def run(self, **options: Any) -> sj.Run:
        """Run the walk, and add the exact means and the physical times to its extras."""
        record = self.record
        run = sj.simulate(
            scene.keys(record)[0],
            n_steps=record["steps"],
            n_walkers=record["walkers"],
            observe=self._observe,
            every=record["every"],
            keep=record["keep"],
            **options,
        )
        exact = self.exact_means(np.asarray(run.times, float))
        extras = {f"exact_{name}": values for name, values in exact.items()}
        if self.edges is not None:
            extras["histogram_edges"] = self.edges
        if not self.can_end:
            run = replace(run, hit_times=None, hit_region=None)
        if record["time"] is not None:
            extras["physical_times"] = np.linspace(0, record["time"], len(run.times))
            if run.hit_times is not None and record["tau"]:
                extras["physical_hit_times"] = run.hit_times * (record["time"] / record["tau"])
        return replace(run, settings=record, extras=extras)

    def _observe(self, walker: sj.Walker) -> dict[str, Any]:
        seen: dict[str, Any] = {"alive": walker.alive} if self.can_end else {}
        if self.edges is None:
            shift = walker.x - walker.x0
            return seen | {"position": walker.x, "squared_displacement": scene.dot(shift, shift)}
        histogram = sj.observers.histogram(_BINS, space=self.space, max_distance=self.edges[-1])
        name = "cos_theta" if self.space.curvature > 0 else "cosh_theta"
        cosine = sj.observers.legendre(1, space=self.space)
        if self.can_end and self.counts_survivors:
            seen["surviving_histogram"] = walker.alive * histogram(walker)
        return seen | {name: cosine(walker), "histogram": histogram(walker)}


@dataclass(frozen=True)
class Flags:
    """The flags as given."""

    tau: float | None
    diffusivity: float | None
    time: float | None
    radius: float | None
    steps: float | None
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
    decay: float | None = None

    def resolve(self) -> Setting:
        """Check the flags and build the `Setting`. `Setting.with_steps` then completes it."""
        steps = None if self.steps is None else whole_number("--steps", self.steps)
        if self.every is not None:
            whole_number("--every", self.every)
        space = scene.space_named(self.space, self.dim)
        tau = self._tau(space)
        record = scene.recorded(vars(self), space) | {"tau": tau, "steps": steps}
        if isinstance(space, sj.ImplicitSurface | sj.Mesh):
            return Setting(record, space, None)
        # The histogram covers the outward drift of hyperbolic space, plus several standard
        # deviations.
        outward = max(-space.curvature, 0) * (space.dim - 1) / 2 * tau
        furthest = outward + (math.sqrt(space.dim) + 4) * math.sqrt(tau)
        furthest = math.inf if tau == 0 or (self.field and space.curvature > 0) else furthest
        furthest = min(furthest, space.max_distance, 2 * outward + 35)
        return Setting(record, space, np.linspace(0, furthest, _BINS + 1))

    def _tau(self, space: scene.AnySpace) -> float:
        if self.diffusivity is None and self.time is None and self.radius is None:
            return 1.0 if self.tau is None else in_range("--tau", self.tau)
        if self.tau is not None or self.diffusivity is None or self.time is None:
            raise ValueError("give either --tau, or --diffusivity and --time (and --radius)")
        return scene.tau_of(self.diffusivity, self.time, self.radius, space)
