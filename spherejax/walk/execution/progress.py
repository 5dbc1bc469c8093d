"""What the finished chunks of a run have produced. A checkpoint stores this."""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spherejax._core.checks import is_traced
from spherejax.spaces.base import Floats
from spherejax.walk.execution.records import Rows
from spherejax.walk.steppers.fixed import Snapshot

# Fields of a `Run` or of `Hits` that have an entry for each walker.
Results = dict[str, Any]
Sums = TypeVar("Sums")


class Group(NamedTuple):
    """Walkers of `simulate` that have taken only some of their steps."""

    size: int
    steps_done: int
    state: Snapshot
    paths: Rows | None


@dataclass
class Progress(Generic[Sums]):
    walkers_done: int = 0
    results: list[Results] = field(default_factory=list)  # of those walkers, a chunk at a time
    totals: Sums | None = None  # over those walkers, and over the group for its records so far
    group: Group | None = None

    def add_results(self, results: Results, n_walkers: int) -> None:
        self.walkers_done += n_walkers
        if results:
            self.results.append(results)

    def joined_results(self, shape: tuple[int, ...]) -> Results:
        """The results of all the chunks, with the walkers on axes of this shape."""
        concatenate: Any = jnp.concatenate if is_traced(self.results) else np.concatenate

        def joined(axis: int, *chunks: Floats) -> Floats:
            whole = concatenate(chunks, axis) if chunks[1:] else chunks[0]
            if len(shape) == 1:
                return whole
            return whole.reshape(*whole.shape[:axis], *shape, *whole.shape[axis + 1 :])

        return {
            name: jax.tree.map(
                lambda *chunks, axis=int(name == "paths"): joined(axis, *chunks),
                *(results[name] for results in self.results),
            )
            for name in (self.results[0] if self.results else ())
        }
