"""The arguments that say how to run a walk. `simulate` and `first_passage` share them."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum

import jax
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    is_traced,
    require,
    require_scalar,
)
from spherejax._core.functions import Traced, traced_in
from spherejax._core.random_words import cipher_key
from spherejax.spaces.base import Floats
from spherejax.walk.execution.checkpoint import Checkpoint
from spherejax.walk.execution.cores import available_cores
from spherejax.walk.execution.layout import Devices, choose_devices, platform_of, shares_cores
from spherejax.walk.execution.memory import CHUNK_BYTES, Records, check_memory


class Keep(StrEnum):
    FINAL = "final"
    PATHS = "paths"
    NONE = "none"

    def rows(self, n_records: int) -> int:
        """How many points of each walker are kept."""
        return {Keep.NONE: 0, Keep.FINAL: 1, Keep.PATHS: n_records + 2}[self]


@dataclass(frozen=True)
class Options:
    key: Array  # two words
    shape: tuple[int, ...]  # of the walkers, as the user sees them
    keep: Keep
    devices: Devices
    block_size: int | None
    report: Callable[[float], None] | None
    checkpoint: Checkpoint | None
    is_traced: bool  # if so, the whole walk is one compiled call
    cores: int  # that the host shares the walkers among, or 0 if it leaves that to the devices
    carries_keys: bool  # NumPy cannot hold random keys, so such results have to stay on the devices

    @classmethod
    def of(
        cls,
        key: Array,
        x0: Numbers,
        inputs: object,
        *,
        n_walkers: int | None = None,
        keep: str = "final",
        can_keep: Sequence[Keep] = tuple(Keep),
        devices: Sequence[jax.Device] | None = None,
        block_size: int | None = None,
        progress: Callable[[float], None] | None = None,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    ) -> "Options":
        """Check a user's arguments. `inputs` is a pytree of all the other numbers of the walk."""
        words = cipher_key(as_key(key))
        if keep not in can_keep:
            *others, last = (f'"{choice}"' for choice in can_keep)
            raise ValueError(f"keep must be {', '.join(others)} or {last}, got {keep!r}")
        if not isinstance(checkpoint, Checkpoint | None):
            checkpoint = Checkpoint(checkpoint)
        traced = is_traced(words, x0, inputs)
        if traced and not (progress is None and checkpoint is None):
            name = "progress" if checkpoint is None else "checkpoint"
            raise TypeError(
                f"{name} works on the host, so it cannot be used under jit, vmap or grad"
            )
        chosen = choose_devices(devices, x0, words, inputs)
        carries_keys = any(map(_returns_key, traced_in(inputs)))
        on_cores = not (traced or carries_keys) and shares_cores(chosen, x0, words, inputs)
        return cls(
            words,
            _shape_of_walkers(as_floats(x0=x0)[0].shape[:-1], n_walkers),
            Keep(keep),
            () if on_cores and jax.default_backend() == "cpu" else chosen,
            None if block_size is None else as_count("block_size", block_size, 1, 2**24),
            progress,
            checkpoint,
            traced,
            available_cores() if on_cores else 0,
            carries_keys,
        )

    @property
    def n_walkers(self) -> int:
        return math.prod(self.shape)

    @property
    def on_cpu(self) -> bool:
        return platform_of(self.devices) == "cpu"

    @property
    def speedup(self) -> int:
        """Roughly how much more work than a CPU one device does in a second."""
        return 1 if self.on_cpu else 64

    def check_memory(self, rows: int, x0: Floats, on_host: bool = False, observed: int = 0) -> None:
        """Refuse results that cannot fit.

        Each row of a walker is a point and two more numbers. Each of the `observed` entries, which
        are counted over all the records, has a mean and a standard error.
        """
        n_bytes = float(self.n_walkers) * rows * (x0.shape[-1] + 2) * x0.dtype.itemsize
        in_chunks = self.ends_on_host(n_bytes)
        records = Records(2.0 * observed * x0.dtype.itemsize, in_chunks, self.on_cpu)
        copies = len(self.devices) if self._is_uneven and not in_chunks else 1
        check_memory(n_bytes, copies, self.keep, self.devices, on_host or in_chunks, records)

    def ends_on_host(self, n_bytes: float) -> bool:
        """Whether the host collects results of this size, a chunk at a time."""
        are_copies_large = self._is_uneven and n_bytes > CHUNK_BYTES
        can_leave = not (self.is_traced or self.carries_keys)
        return self.is_watched or self.cores > 0 or (are_copies_large and can_leave)

    @property
    def _is_uneven(self) -> bool:
        """JAX cannot shard an array unevenly, so each device then gets a copy of all of it."""
        return self.n_walkers % max(len(self.devices), 1) > 0

    @property
    def is_watched(self) -> bool:
        """Whether the host needs control about once a second, to report or to save."""
        return self.report is not None or self.checkpoint is not None


def as_tolerance(tolerance: Numbers) -> float:
    if is_traced(tolerance):
        raise TypeError("tolerance sets the steps, so it cannot be traced: make it static")
    (value,) = as_floats(tolerance=tolerance)
    require_scalar(tolerance=value)
    require("tolerance", value, lambda t: t > 0, "positive, or inf for no check")
    return float(tolerance)


def _returns_key(function: Traced) -> bool:
    results = jax.tree.leaves(function.result)
    return any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in results)


def _shape_of_walkers(leading: tuple[int, ...], n_walkers: int | None) -> tuple[int, ...]:
    count = None if n_walkers is None else as_count("n_walkers", n_walkers, 1, 2**42)
    if leading and count not in (None, math.prod(leading)):
        raise ValueError(
            f"n_walkers is {count} but x0 has {math.prod(leading)} rows: "
            "give one point, or no count"
        )
    return leading or (count or 1,)
