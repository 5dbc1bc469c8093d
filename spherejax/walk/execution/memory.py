"""Results that cannot fit, refused before the walk."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax

from spherejax.walk.execution.cores import control_groups

CHUNK_BYTES = 2**28  # of results, which a device may hold whole
# The peak memory, in multiples of the records' size. Chunks are summed in float64, and then rounded
# one array at a time. One compiled call holds copies of the records' `Moments` on each device, and
# more to join several devices: those two figures are measured on CPU.
_IN_CHUNKS, _ON_ONE_DEVICE, _ON_EACH_DEVICE = 2.5, 7, 13


class Records(NamedTuple):
    """The means and standard errors of what is observed."""

    n_bytes: float
    in_chunks: bool  # if so, they are gathered on the host
    on_cpu: bool


def check_memory(
    n_bytes: float,
    copies: int,
    keep: str,
    devices: tuple[Any, ...],
    on_host: bool,
    records: Records,
) -> None:
    """Refuse `n_bytes` of the walkers' own results, with the records, if they cannot fit.

    The results get a second copy, which puts them in order. Each process gets all of them, and
    `copies` of the devices do.
    """
    if n_bytes + records.n_bytes < 1e6:
        return
    local = [device for device in devices if device.process_index == jax.process_index()]
    stats = (local or jax.local_devices())[0].memory_stats() or {}
    on_device = math.inf if on_host else stats.get("bytes_limit", math.inf)
    count = max(len(devices), 1)
    if records.in_chunks:
        host_copies, device_copies = _IN_CHUNKS, 1
    else:
        device_copies = _ON_ONE_DEVICE if count == 1 else _ON_EACH_DEVICE
        host_copies = device_copies * max(len(local), 1) if records.on_cpu else 1
    places = (
        (_host_memory(), "a process has", 2 * n_bytes, host_copies * records.n_bytes),
        (
            on_device * count,
            "the devices have",
            (1 + copies) * n_bytes,
            device_copies * count * records.n_bytes,
        ),
    )
    for available, where, for_results, for_records in sorted(places):
        if (needed := for_results + for_records) <= available:
            continue
        if for_records > for_results:
            what, cure = "recording the averages", "a larger every, or fewer steps"
            if not records.in_chunks and 2 * n_bytes + _IN_CHUNKS * records.n_bytes <= available:
                cure += ", or pass progress=, which records them in chunks"
        else:
            what, cure = f'keep="{keep}"', 'fewer walkers, or keep="none" with observe'
            cure = f"a larger every, {cure}" if keep == "paths" else cure
            cure = f"a multiple of {count} walkers, {cure}" if copies > 1 else cure
        raise ValueError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {where} "
            f"{available / 1e9:,.1f} GB: use {cure}"
        )


def _host_memory() -> float:
    """The machine's memory, or less if a container or a scheduler has set a limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in control_groups("memory"):
        limits += (_limit(folder / name) for name in ("memory.max", "memory.limit_in_bytes"))
    return min(limits)


def _limit(path: Path) -> float:
    try:
        return int(path.read_text())
    except (OSError, ValueError):  # there is none, or it is "max"
        return math.inf
