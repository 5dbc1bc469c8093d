"""A walk that is ready to run, and the host's loop of chunks, progress reports and checkpoints.

Chunks depend only on the walk, never on the wall clock, so a resumed run repeats an unbroken one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from spherejax._core.checks import on_host
from spherejax._core.functions import traced_in
from spherejax.io.files import as_json
from spherejax.propagators.choice import name_of
from spherejax.spaces.base import Floats
from spherejax.walk.definition import Walk
from spherejax.walk.execution.checkpoint import Checkpointer
from spherejax.walk.execution.fingerprint import Fingerprint
from spherejax.walk.execution.options import Options
from spherejax.walk.execution.progress import Progress, Sums
from spherejax.walk.execution.signals import stopping_on_request


@dataclass(frozen=True)
class Job(ABC, Generic[Sums]):
    walk: Walk
    options: Options

    @abstractmethod
    def run_chunk(self, progress: Progress[Sums]) -> float:
        """Call the compiled loop once, add its results to `progress`, and return the share done.

        If the run is watched, a chunk takes about a second. Otherwise it is as large as it can be.
        """

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What was asked for, as JSON. A traced value is None."""

    @abstractmethod
    def fingerprint(self) -> Fingerprint: ...

    def cores_for(self, *functions: object) -> int:
        """The threads to use. A user's callback to Python may not be safe in several at once."""
        calls_host = (each.program.calls_host for each in traced_in(self.walk.problem, functions))
        return 1 if any(calls_host) else max(self.options.cores, 1)

    def run(self) -> Progress[Sums]:
        checkpoint, report = self.options.checkpoint, self.options.report
        saver = None if checkpoint is None else Checkpointer(checkpoint, self.fingerprint())
        progress: Progress[Sums] = Progress() if saver is None else saver.progress
        save_now = None if saver is None else partial(saver.offer, urgent=True)
        with stopping_on_request(save_now) as stop_if_asked:
            while progress.walkers_done < self.options.n_walkers:
                done = self.run_chunk(progress)
                if saver is not None:
                    saver.offer()
                if report is not None:
                    report(done)
                stop_if_asked()
        return progress

    def _common_settings(self, tau: Floats) -> dict[str, Any]:
        walk, problem = self.walk, self.walk.problem
        acting: dict[str, object] = (
            {} | problem.forces.functions | {"absorb": problem.absorb, "reflect": problem.reflect}
        )
        acting["diffusivity"] = problem.forces.diffusivity or problem.forces.tensor
        if problem.decay is not None:  # released checkpoints have no such setting
            acting["decay"] = problem.decay
        return {
            "space": walk.space._name,
            "dim": walk.space.dim,
            "float64": bool(walk.dtype == np.float64),
            "tau": as_json(on_host(tau)),
            "walkers": self.options.n_walkers,
            "start": as_json(on_host(walk.x0) if walk.x0.ndim == 1 else None),
            "propagator": name_of(walk.law.propagator) or "own",
            "keep": self.options.keep.value,
        } | {name: part is not None for name, part in acting.items()}
