"""Two real arrays held as one complex array.

On CPU, XLA gives each output its own loop, and repeats in each the work that they share. The two
parts of a complex array come from one loop, and from one gather if they are read from a table.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.switch import Trick, is_on

Pair = tuple[Array, Array]


def unpack(packed: Array) -> Pair:
    return packed.real, packed.imag


def materialised_pair(compute: Callable[[], Pair]) -> Pair:
    """`compute()`, evaluated once in a single loop, and stored."""
    if not is_on(Trick.PAIRS):
        return fusion_barrier(compute)
    return unpack(fusion_barrier(lambda: lax.complex(*compute())))


def index_of_least(score: Callable[..., Array], rows: tuple[Array, ...], like: Array) -> Array:
    """For each entry of `like`, the index of the first row with the least `score(*row)`.

    It loops over the rows, so that neither the program nor its memory grows with their number.
    """
    indices = jnp.arange(len(rows[0]), dtype=like.dtype)
    pack, read = (lax.complex, unpack) if is_on(Trick.PAIRS) else (_stacked, tuple)

    def keep_least(best: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        this = pack(score(*row[1:]), row[0])
        return jnp.where(read(this)[0] < read(best)[0], this, best), None

    best, _ = lax.scan(keep_least, pack(jnp.full_like(like, jnp.inf), 0 * like), (indices, *rows))
    return jnp.nan_to_num(read(best)[1]).astype(jnp.int32)


def least_in_rounds(
    candidate: Callable[[Array], tuple[Array, Array]], rounds: Array, like: Array
) -> Array:
    """Like `index_of_least`, where `candidate(round)` gives each entry a score and an index.

    The number of rounds may be traced. With none, the index is 0.
    """
    pack, read = (lax.complex, unpack) if is_on(Trick.PAIRS) else (_stacked, tuple)

    def keep_least(turn: Array, best: Array) -> Array:
        score, index = candidate(turn)
        this = pack(score, index.astype(like.dtype))
        return jnp.where(score < read(best)[0], this, best)

    nothing = pack(jnp.full_like(like, jnp.inf), 0 * like)
    best = lax.fori_loop(jnp.zeros_like(rounds), rounds, keep_least, nothing)
    return jnp.nan_to_num(read(best)[1]).astype(jnp.int32)


def _stacked(first: Array, second: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(first, second))
