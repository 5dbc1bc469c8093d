"""The cores that this process may use, and calls of a compiled program on all of them.

JAX treats the whole CPU as one device, and runs a walk's loop on one core. But it runs calls from
different threads side by side.
"""

import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import jax

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    """Those of the process's affinity, or fewer if a container or a scheduler has set a quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(allowed or 1, _quota())), 1)


def control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's cgroups and their parents, in both versions of cgroups."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from (_GROUPS / controllers / path for path in (own, *own.parents))


@cache
def _quota() -> float:
    quotas = [math.inf]
    for folder in control_groups("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # there is no such file, or its quota is "max"
                text = " ".join((folder / name).read_text() for name in names)
                time, period = map(int, text.split())
                quotas += [time / period] * (time > 0)
    return min(quotas)


def in_threads(
    function: Callable[[Task], Result], tasks: Sequence[Task], cores: int
) -> Generator[Result, None, None]:
    """`map(function, tasks)`. After Ctrl-C or an error, no further task starts.

    Of the caller's JAX settings, the threads have only `enable_x64`, so they must compile nothing.
    """
    x64 = jax.enable_x64.value

    def run(task: Task) -> Result:
        with jax.enable_x64(x64):
            return function(task)

    pool = ThreadPoolExecutor(min(cores, len(tasks)), "spherejax")
    try:
        try:
            results = pool.map(run, tasks)
        except RuntimeError:  # Python starts no pool once its main thread has returned
            results = map(function, tasks)
        yield from results
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
