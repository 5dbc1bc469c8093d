"""What `first_passage` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from spherejax._core.public_api import public_host
from spherejax.walk.execution import storage
from spherejax.walk.execution.pytrees import with_metadata


@with_metadata
@dataclass(frozen=True)
class Hits:
    """The result of `first_passage`. With keep="none", the fields for each walker are None.

    Attributes:
        mean, stderr: of the times of the walkers that arrived.
        shares: of those walkers, the share that each region took.
        missing: how many did not arrive, by reason: "timed_out" at `tau`, "escaped" in hyperbolic
            space, "cut_off" on a piece of a mesh with no target, or "gave_up" behind a wall or a
            barrier. If `decay` was given, also "decayed".
        moves: the mean number of jumps or steps a walker.
        times, positions, region: when and where each walker arrived, and at which region in the
            order given; inf, NaN and -1 if it did not.
        faces, barycentric: on a mesh, where it arrived.
        carry: each walker's own state when it arrived, or when it ended otherwise.
        settings, extras: as in a `Run`.

    >>> import jax, spherejax as sj
    >>> poles = sj.Cap([[0, 0, 1], [0, 0, -1]], 0.1)
    >>> hits = sj.first_passage(jax.random.key(0), [1, 0, 0], poles, n_walkers=100_000)
    >>> print(hits.shares.round(1), sum(hits.missing.values()))
    [0.5 0.5] 0
    """

    mean: Any
    stderr: Any
    shares: Any
    missing: dict[str, Any]
    moves: Any
    times: Any = None
    positions: Any = None
    region: Any = None
    faces: Any = None
    barycentric: Any = None
    settings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    extras: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    carry: Any = None

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result atomically, in the format of the command's passage.npz.

        Args:
            path: the file, whose folder is made if need be. `numpy.load` can read it too.

        >>> import jax, numpy as np, spherejax as sj
        >>> sj.first_passage(jax.random.key(0), [0, 0, 1], sj.Cap([1, 0, 0], 0.1)).save("one.npz")
        >>> np.load("one.npz")["times"].shape
        (1,)
        """
        storage.save(path, "passage", self)

    @classmethod
    @public_host
    def load(cls, path: str | os.PathLike[str]) -> "Hits":
        """Read a result that `save` or `spherejax passage` wrote, as NumPy arrays.

        Args:
            path: the file.

        >>> import jax, spherejax as sj
        >>> sj.first_passage(jax.random.key(0), [0, 0, 1], sj.Cap([1, 0, 0], 0.1)).save("one.npz")
        >>> sj.Hits.load("one.npz").settings["method"]
        'jumps'
        """
        return storage.load(path, "passage", cls)
