"""`jit` with compiler options, and with a bound on the programs that it keeps.

JAX keeps every program that it has compiled, and each of its loops takes memory maps. XLA aborts
the process once Linux refuses another, so a sweep over sizes must share programs and drop old ones.
"""

import gc
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spherejax._xla.switch import Trick, cache_by_tricks, is_on

Options = dict[str, Any]
_MOST_PROGRAMS = 48
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_BETWEEN_COUNTS = 2.0  # seconds
_last_count = threading.local()


class Reused:
    """A jitted function. Its options and its bound apply only to calls with concrete values.

    An argument that has a property `_padded` is replaced by its value: the same thing for
    compiled code, with arrays of a few standard sizes.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: int | tuple[int, ...] = (),
        options: Options | None = None,
        trick: Trick | None = None,
    ) -> None:
        self._function, self._options, self._trick = function, options or {}, trick
        self._static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self._nested = jax.jit(function, static_argnums=self._static)

    def __call__(self, *arguments: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return self._nested(*arguments)
        arguments = padded(arguments)
        with jax.core.eval_context(), collector_paused():  # only a whole program can have options
            return self._for(arguments)(*arguments)

    def compiled(self, *arguments: Any) -> Callable[..., Any]:
        """The program for these `padded` arguments, which takes those that are not static.

        Unlike a jitted function, it does not depend on the settings of the thread that calls it.
        """
        with collector_paused():
            return self._for(arguments).lower(*arguments).compile()

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        static = tuple(arguments[i] for i in self._static)
        leaves, structure = jax.tree.flatten(
            [each for i, each in enumerate(arguments) if i not in self._static]
        )
        return _jitted(self, (static, structure, *map(np.shape, leaves)))


@cache_by_tricks(_MOST_PROGRAMS)
def _jitted(reused: Reused, _: Hashable) -> Any:
    # JAX's caches refer weakly to this new function, so its programs go when it does.
    @wraps(reused._function)
    def own(*arguments: Any) -> Any:
        return reused._function(*arguments)

    wanted = (*reused._options.items(),) if reused._trick and is_on(reused._trick) else ()
    known = wanted if is_known_option(*wanted) else filter(is_known_option, wanted)
    return jax.jit(own, static_argnums=reused._static, compiler_options=dict(known))


# XLA shares even a short loop among threads, at more cost than gain, and prefers 256-bit vectors.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
compiled_for_one_core = partial(
    Reused, options=_ONE_THREAD | {"xla_cpu_prefer_vector_width": 512}, trick=Trick.ONE_CORE
)
# This is for code that runs too briefly to repay a careful compilation.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
quickly_compiled = partial(Reused, options=_ONE_THREAD | _QUICK, trick=Trick.QUICK_COMPILE)
# This is for code that runs for only about a millisecond.
jit_unoptimised = partial(
    Reused, options={"xla_backend_optimization_level": 0}, trick=Trick.QUICK_COMPILE
)


@cache
def is_known_option(*options: tuple[str, Any]) -> bool:
    """Whether the compiler takes these names and values. Options come and go between versions."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
    except Exception:  # the type depends on the version, and on whether name or value is refused
        return False
    return True


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and Python would search them many times."""
    if not gc.isenabled():  # the user or another thread has paused it, and will restore it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def padded(tree: Any) -> Any:
    def can_pad(node: Any) -> bool:
        return hasattr(type(node), "_padded")

    return jax.tree.map(lambda x: x._padded if can_pad(x) else x, tree, is_leaf=can_pad)


def standard_length(length: int) -> int:
    """A power of two, or for a long array one of four lengths in each octave."""
    bits = (max(length, 64) - 1).bit_length()
    unit = 1 << (bits if bits <= 17 else bits - 3)
    return -(-length // unit) * unit


def with_standard_length(array: Any, length: int | None = None) -> Any:
    """The array with copies of its last row, up to this length or to its `standard_length`."""
    rows = (length or standard_length(len(array))) - len(array)
    return np.pad(array, [(0, rows)] + [(0, 0)] * (np.ndim(array) - 1), "edge") if rows else array


def make_room_for_programs() -> None:
    """Empty JAX's caches if the process is close to its limit of memory maps."""
    now = time.monotonic()
    if now < vars(_last_count).setdefault("time", now) + _BETWEEN_COUNTS:
        return
    _last_count.time = now
    with suppress(OSError, ValueError):
        if _MAPS.read_bytes().count(b"\n") > 0.75 * int(_MOST_MAPS.read_text()):
            jax.clear_caches()
