"""What `simulate` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from spherejax._core.public_api import public_host
from spherejax.walk.execution import storage
from spherejax.walk.execution.pytrees import with_metadata
from spherejax.walk.steppers.schedule import reported_steps


@with_metadata
@dataclass(frozen=True)
class Run:
    """The result of `simulate`. With keep="none", the fields for each walker are None.

    Attributes:
        times: from 0 to tau: the leading axis of `mean`, `stderr` and `paths`.
        mean, stderr: of what `observe` returned, in its pytree.
        paths: (times, walkers, coordinates), with keep="paths".
        positions: (walkers, coordinates), at exactly tau. The walkers keep the axes of `x0`.
        carry: each walker's own state at the end.
        hit_times: when each walker was absorbed, or removed by `decay`, or inf.
        hit_region: which region absorbed it, counted in the order given. It is -1 for a survivor,
            and for a walker that `decay` removed.
        n_steps: the equal steps, as given or as chosen. Chosen ones may have been split.
        faces, barycentric: on a mesh, where each walker ended.
        settings: what was asked for, as JSON. Entries that you add are saved too.
        extras: arrays of your own, by name, to save with it.

    A run is a pytree. `settings` and `extras` are not among its leaves, and a jitted function
    that is given a run does not see them.

    >>> import jax, spherejax as sj
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=1000)
    >>> run.times.tolist(), run.positions.shape, run.settings["propagator"]
    ([0.0, 0.25, 0.5, 0.75, 1.0], (1000, 3), 'exact')
    """

    times: Array
    mean: Any = None
    stderr: Any = None
    paths: Any = None
    positions: Any = None
    carry: Any = None
    hit_times: Any = None
    faces: Any = None
    barycentric: Any = None
    hit_region: Any = None
    settings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    extras: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def n_steps(self) -> int | None:
        return reported_steps(self.settings)

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run atomically, in the format of the command's walk.npz.

        Args:
            path: the file, whose folder is made if need be. `numpy.load` can read it too.

        >>> import jax, numpy as np, spherejax as sj
        >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=1000)
        >>> run.save("walk.npz")
        >>> np.load("walk.npz")["positions"].shape
        (1000, 3)
        """
        storage.save(path, "walk", self)

    @classmethod
    @public_host
    def load(cls, path: str | os.PathLike[str]) -> "Run":
        """Read a run that `save` or `spherejax simulate` wrote, as NumPy arrays.

        Dicts, lists, tuples and named tuples come back as they were, and other pytrees as dicts.

        Args:
            path: the file, from this release or an earlier one.

        >>> import jax, spherejax as sj
        >>> sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=1000).save("walk.npz")
        >>> sj.Run.load("walk.npz").settings["steps"]
        4
        """
        return storage.load(path, "walk", cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)  # type: ignore[misc]  # an older pickle gets the newer defaults
