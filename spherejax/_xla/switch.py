"""The switch that turns the compiler tricks off, and the fallback for a trick that fails.

The environment variable is read once, at import:

    SPHEREJAX_TRICKS=off                   every function of this folder takes its plain JAX form
    SPHEREJAX_TRICKS=off:scalarise,pairs   only these tricks are off, to measure what they buy
    SPHEREJAX_TRICKS=on                    the default

Results are the same either way, up to rounding.
"""

import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from enum import Enum
from functools import lru_cache, wraps
from typing import Any, Generic, TypeVar

import jax

from spherejax._core.user_warnings import warn

Value = TypeVar("Value")


class Trick(Enum):
    """The value is the name in `SPHEREJAX_TRICKS`."""

    SCALARISE = "scalarise"
    FUSED_LOOPS = "fused_loops"
    STRUCTURAL_ZEROS = "structural_zeros"
    BARRIERS = "barriers"
    MATERIALISE = "materialise"
    PAIRS = "pairs"
    ELEMENTARY = "elementary"
    THREEFRY = "threefry"
    INDEXING = "indexing"
    SEARCH = "search"
    BIT_INDEX = "bit_index"
    REDUCTIONS = "reductions"
    COMPACTION = "compaction"
    BATCHES = "batches"
    NUMPY = "numpy"
    ONE_CORE = "one_core"
    QUICK_COMPILE = "quick_compile"
    ACCELERATOR = "accelerator"


class Setting(Generic[Value]):
    """A value that tests override with `with setting(value)`, and that keys JAX's caches.

    Making a JAX user context changes the key of everything that is already compiled, the user's
    own functions included. So the context is made only when a test first overrides the value.
    """

    def __init__(self, default: Value) -> None:
        self._default = default
        self._context: Any = None

    @property
    def value(self) -> Value:
        return self._default if self._context is None else self._context.value

    def __call__(self, value: Value) -> AbstractContextManager[None]:
        if self._context is None:
            self._context = jax.make_user_context(self._default)
        return self._context(value)


def _turned_off_by(text: str) -> frozenset[Trick]:
    if text in ("", "on", "off"):
        return frozenset(Trick if text == "off" else ())
    known = {trick.value: trick for trick in Trick}
    names = [name.strip() for name in text.removeprefix("off:").split(",")]
    if not text.startswith("off:") or not known.keys() >= set(names):
        raise ValueError(
            f"SPHEREJAX_TRICKS must be 'on', 'off', or 'off:' and a comma-separated list from "
            f"{', '.join(known)}; got {text!r}"
        )
    return frozenset(known[name] for name in names)


_OFF = Setting(_turned_off_by(os.environ.get("SPHEREJAX_TRICKS", "")))


def is_on(trick: Trick) -> bool:
    return trick not in _OFF.value


def tricks_off(*tricks: Trick) -> AbstractContextManager[None]:
    """For tests: a context in which these tricks are off too, or all if none is named."""
    return _OFF(_OFF.value.union(tricks or Trick))


def cache_by_tricks(
    size: int | None = None,
) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """`lru_cache(size)`, for a function whose result was computed with the tricks that are on."""

    def decorate(function: Callable[..., Value]) -> Callable[..., Value]:
        @lru_cache(size)
        def cached(_: frozenset[Trick], /, *arguments: Hashable, **keywords: Hashable) -> Value:
            return function(*arguments, **keywords)

        return wraps(function)(lambda *a, **keywords: cached(_OFF.value, *a, **keywords))

    return decorate


class TrickFailedWarning(UserWarning):
    """A trick does not work on this version of JAX. The result is right, but slower to get."""


def with_fallback(trick: Trick, fast: Callable[[], Value], plain: Callable[[], Value]) -> Value:
    """`fast()`, or `plain()` with a warning if that raises.

    If `plain` raises too, the fault is the caller's, who gets that error and no warning.
    """
    try:
        return fast()
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    result = plain()
    warn(
        f"spherejax's optimisation {trick.value!r} failed on JAX {jax.__version__} ({reason}), so "
        f"slower code with the same results runs. SPHEREJAX_TRICKS=off:{trick.value} skips it.",
        TrickFailedWarning,
    )
    return result
