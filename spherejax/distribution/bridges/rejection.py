"""The trials for a batch of bridges. After each, only those that were rejected go on."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.compaction import completed
from spherejax.distribution.bridges import envelope, von_mises
from spherejax.distribution.bridges.elliptic import Elliptic
from spherejax.distribution.bridges.triangle import Apex, Ends
from spherejax.distribution.bridges.variates import Seeds

_QUICK_TRIALS = 4
_MOST_TRIALS = 1000  # of the envelope, which accepts more than one in eight


def draw(law: Elliptic, ends: Ends, seeds: Seeds, compact: bool) -> Apex:
    """One point for each bridge. Unless `compact`, every trial is computed for all of them.

    An accepted trial is exact whichever law proposed it. So the envelope can take over the bridges
    for which the quick trials have failed.
    """
    has_quick_trials = law.closed and law.dim in von_mises.DIMENSIONS
    at_once = 256 if has_quick_trials else 2048  # envelopes

    def at_most(count: int) -> int:
        return count if compact else len(ends.distance)

    def from_envelope(ends: Ends, seeds: Seeds) -> Apex:
        inputs = ends, seeds, envelope.fitted(law, ends)
        return _first_accepted(
            partial(envelope.attempt, law), _MOST_TRIALS, at_most(at_once // 8), *inputs
        )

    if has_quick_trials:
        quick = partial(von_mises.attempt, law.dim)
        apex = _first_accepted(quick, _QUICK_TRIALS, at_most(1024), ends, seeds)
    else:
        apex = Apex.missing(ends, seeds)
    return completed(from_envelope, apex.is_missing, (ends, seeds), apex, at_most(at_once))


def _first_accepted(
    attempt: Callable[..., Apex], most: int, at_once: int, ends: Ends, seeds: Seeds, *more: object
) -> Apex:
    def advance(state: tuple[Array, Apex]) -> tuple[Array, Apex]:
        trial, apex = state
        inputs = ends, seeds, *more
        return trial + 1, completed(partial(attempt, trial), apex.is_missing, inputs, apex, at_once)

    start = jnp.int32(0), Apex.missing(ends, seeds)
    return lax.while_loop(lambda s: s[1].is_missing.any() & (s[0] < most), advance, start)[1]
