"""Results that cannot fit, refused before the walk."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def check_memory(
    n_bytes: float, keep: str, devices: tuple[Any, ...], on_host: bool = False
) -> None:
    """Allow for a second copy, which puts results in order. Each process gets all of them."""
    if n_bytes < 1e6:
        return
    local = [device for device in devices if device.process_index == jax.process_index()]
    on_device = ((local or jax.local_devices())[0].memory_stats() or {}).get(
        "bytes_limit", math.inf
    )
    on_device = math.inf if on_host else on_device
    available, where = min(
        (_host_memory(), "a process has"), (on_device * max(len(devices), 1), "the devices have")
    )
    if 2 * n_bytes > available:
        cure = "a larger every, " if keep == "paths" else ""
        raise ValueError(
            f'keep="{keep}" needs {2 * n_bytes / 1e9:,.1f} GB of memory, and {where} '
            f'{available / 1e9:,.1f} GB: use {cure}fewer walkers, or keep="none" with observe'
        )


def _host_memory() -> float:
    """The machine's memory, or less if a container or a scheduler has set a limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                own = Path(group.lstrip("/"))
                limits += (_limit(_GROUPS / controllers / p / name) for p in (own, *own.parents))
    return min(limits)


def _limit(path: Path) -> float:
    try:
        return int(path.read_text())
    except (OSError, ValueError):  # there is none, or it is "max"
        return math.inf
