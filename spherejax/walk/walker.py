"""One walker as users' functions see it, and those functions traced for the loops.

The loops know what is carried and observed only as flat lists of arrays, so that a checkpoint can
hold them whatever containers the user chose.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.functions import Traced, as_function, like, traced
from spherejax.spaces.base import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walker:
    """One walker, as `observe` and `carry` see it.

    Attributes:
        x: where it is. An absorbed walker rests on the boundary that took it, and one that
            decayed where it was removed.
        x0, previous: where it started, and where it was one step earlier.
        time: the τ that has passed.
        alive: whether it has been neither absorbed nor removed by `decay`.
        carry: its own state.

    >>> import jax, spherejax as sj
    >>> def height(walker: sj.Walker):
    ...     return walker.x[2]
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=100_000, observe=height)
    >>> print(f"{run.mean[-1]:.2f}")
    0.37
    """

    x: Array
    x0: Array
    previous: Array
    time: Array
    alive: Array
    carry: Any
    _space: str = field(default="", repr=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneHot:
    """`size` values that are all 0 but a 1 at `index`, averaged without being written out.

    An index beyond the range makes them all 0, and a NaN index makes them all NaN.
    """

    index: Array
    size: int = field(metadata={"static": True})

    def __mul__(self, counted: Array) -> "OneHot":
        if jnp.result_type(counted) != jnp.bool:
            raise TypeError("a histogram can be multiplied only by a condition, such as alive")
        return OneHot(jnp.where(counted, self.index, self.size), self.size)

    __rmul__ = __mul__


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WeightedBins:
    """A sum of `OneHot` terms, each with a weight. The terms lie along the first axis."""

    index: Array
    weight: Array
    size: int = field(metadata={"static": True})


class Carry(NamedTuple):
    first: Traced
    update: Traced

    def cast(self, carry: Any) -> list[Array]:
        """Give a batch's carry the shapes and types that `update` returns."""

        def cast(value: Array, model: jax.ShapeDtypeStruct) -> Array:
            return jnp.broadcast_to(value, (*model.shape, value.shape[-1])).astype(model.dtype)

        return jax.tree.map(cast, carry, self.update.result)


class Containers(NamedTuple):
    """The structures of the user's pytrees, with which the flat lists are put together again."""

    carry: jax.tree_util.PyTreeDef
    observed: jax.tree_util.PyTreeDef


def trace_walker_functions(
    space: Space, dtype: Any, carry: Any, observe: Any
) -> tuple[Carry | None, Traced | None, Containers]:
    point = like(dtype, space._width)
    walker = Walker(point, point, point, like(dtype), like(bool), None, str(space))
    carried, observed = jax.tree.structure(None), jax.tree.structure(None)
    if carry is not None:
        carry, carried, walker = _carry(carry, walker)
    if observe is not None:
        observe, observed = _flat("observe", observe, walker)
    return carry, observe, Containers(carried, observed)


def _carry(carry: Any, walker: Walker) -> tuple[Carry, Any, Walker]:
    """Trace a carry. Also return its structure, and an example walker that carries it."""
    if not isinstance(carry, tuple | list) or len(carry) != 2:
        raise TypeError(f"carry must be a pair (init, update), with update(walker), got {carry!r}")
    init, update = carry
    if isinstance(init, list) and all(isinstance(item, int | float) for item in init):
        init = np.array(init)
    first, given = _flat("carry's init", init if callable(init) else lambda _: init, walker)
    later, returned = _flat(
        "carry's update", update, replace(walker, carry=given.unflatten(first.result))
    )
    if str(given) != str(returned):
        raise ValueError(
            f"carry's update must return the structure of its init, {given}, "
            f"but it returned {returned}"
        )
    # One part may be copied into another, so the types can take a round for each to settle.
    assumed = first.result
    for _round in range(len(assumed) + 1):
        settled = jax.tree.map(lambda leaf: like(leaf.dtype, *leaf.shape), later.result)
        walker = replace(walker, carry=given.unflatten(settled))
        if settled == assumed:
            break
        assumed, (later, _) = settled, _flat("carry's update", update, walker)
    return Carry(first, later), given, walker


def _flat(name: str, function: Callable[[Walker], Any], walker: Walker) -> tuple[Traced, Any]:
    """Trace the function so that it returns a list. Also return the structure of its result."""
    function, structures = as_function(name, function), []

    def flattened(walker: Walker) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(walker), lambda x: isinstance(x, OneHot))
        structures.append(structure)
        return leaves

    return traced(name, flattened, walker), structures[0]
