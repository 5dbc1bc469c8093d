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

from spherejax._core.carried import Example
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
        key: a JAX key of this walker and this step, whatever the blocks or devices.
        duration: the τ of the last step, or 0 at the start.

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
    _step: tuple[Array, Array] | None = field(default=None, repr=False)  # see `OfStep`

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self._words_and_duration[0], impl="threefry2x32")

    @property
    def duration(self) -> Array:
        return self._words_and_duration[1]

    @property
    def _words_and_duration(self) -> tuple[Array, Array]:
        if self._step is None:
            raise _NoStepError("this walker is in no walk, so it has no key and no duration")
        return self._step


class _NoStepError(AttributeError):
    pass


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OfStep(Traced):
    """A function that reads `walker.key` or `walker.duration`. No other is given them."""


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


def example_walker(space: Space, dtype: Any, carry: Any = None) -> Walker:
    point = like(dtype, space._width)
    return Walker(point, point, point, like(dtype), like(bool), carry, str(space))


def traced_observer(
    space: Space, dtype: Any, observe: Any, carry: Example | None = None
) -> tuple[Traced | None, jax.tree_util.PyTreeDef]:
    """Trace `observe`. Also return the structure with which its results are put together again."""
    if observe is None:
        return None, jax.tree.structure(None)
    walker = example_walker(space, dtype, carry and carry.structure.unflatten(carry.leaves))
    return _flat("observe", observe, walker)


def traced_carry(space: Space, dtype: Any, carry: Any) -> tuple[Carry, jax.tree_util.PyTreeDef]:
    """Trace a pair (init, update). Also return the structure of what they return."""
    walker = example_walker(space, dtype)
    if not isinstance(carry, tuple | list) or len(carry) != 2:
        raise TypeError(
            f"carry must be a pair (init, update), with update(walker), or come from sj.carries, "
            f"got {carry!r}"
        )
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
    return Carry(first, later), given


def _flat(name: str, function: Callable[[Walker], Any], walker: Walker) -> tuple[Traced, Any]:
    """Trace the function so that it returns a list. Also return the structure of its result."""
    function, structures = as_function(name, function), []

    def flattened(walker: Walker) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(walker), lambda x: isinstance(x, OneHot))
        structures.append(structure)
        return leaves

    try:
        return traced(name, flattened, walker), structures[0]
    except TypeError as error:
        if "Walker" not in str(error):
            raise
        raise TypeError(f"{name} is given a walker, whose position is walker.x: {error}") from error
    except _NoStepError:
        now = traced(name, flattened, replace(walker, _step=(like(np.uint32, 2), walker.time)))
        return OfStep(now.numbers, now.program), structures[0]
