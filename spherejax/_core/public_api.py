"""Wrappers that let public functions run under any JAX settings and shardings of the caller.

Each also screens its arguments for masked arrays, and shows warnings at the user's line.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from spherejax._core.interrupts import keeping_interrupts
from spherejax._core.masked_arrays import screened
from spherejax._core.reverse_mode import explaining_forward_mode
from spherejax._core.user_warnings import warning_at_users_line
from spherejax._xla.compiling import make_room_for_programs
from spherejax._xla.settings import Function, with_own_settings

# One entry of a PartitionSpec: the mesh axes over which an array's axis is split.
_AxisNames = str | tuple[str, ...] | None


def public_api(function: Function) -> Function:
    """Wrap a public function to use our JAX settings, and to accept explicitly sharded batches.

    Explicit axes of the device mesh become automatic inside the call, so the compiler partitions
    the work. An axis of a result is sharded if it is as long as a sharded axis of an argument.
    """
    return _with_resharding(function, gathers=False)


def public_walk(function: Function) -> Function:
    """`public_api` for a walk, which distributes its walkers over the devices itself.

    Under a trace or a context mesh, the arguments are replicated on every device. The mesh's axes
    stay explicit there, because the user's functions may close over arrays that are sharded on it.
    """
    return _with_resharding(function, gathers=True)


def public_host(function: Function) -> Function:
    """`public_api` without the sharding, for a function that takes no batch of JAX arrays."""
    checked = with_own_settings(explaining_forward_mode(screened(function)))

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with keeping_interrupts():
            make_room_for_programs()
            return checked(*arguments, **keywords)

    return warning_at_users_line(cast(Function, call))


def has_context_mesh() -> bool:
    """Whether the caller has set a device mesh, as `jax.set_mesh` does."""
    return not jax.sharding.get_abstract_mesh().empty


def is_partitioned(array: object) -> bool:
    """Whether the array may be split over devices, so that slicing it would need a gather."""
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))


def _spec(leaf: object) -> tuple[_AxisNames, ...]:
    """The entries of an array's PartitionSpec. Any other leaf has none."""
    return tuple(jax.typeof(leaf).sharding.spec) if isinstance(leaf, jax.Array) else ()


def _with_resharding(function: Function, gathers: bool) -> Function:
    """Reshard the arguments for the call, and put the results back on the caller's mesh."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        sharded = [leaf for leaf in leaves if any(_spec(leaf))]
        if not (gathers or sharded or any(map(callable, leaves))):
            # Under vmap, the type does not show that the mapped axis is sharded.
            sharded = [a for a in leaves if isinstance(a, jax.core.Tracer) and is_explicit(a)]
        if not sharded:
            return function(*arguments, **keywords)
        # Under jit even a constant is traced.
        eager = not any(isinstance(a, jax.core.Tracer) for a in (*leaves, jax.numpy.zeros(())))
        mesh = inner = (sharded[0] if eager else jax.typeof(sharded[0])).sharding.mesh
        place = jax.device_put if eager else jax.sharding.reshard
        replicate = gathers and (has_context_mesh() or not eager)
        if not replicate:
            kinds = (AxisType.Auto if t == AxisType.Explicit else t for t in mesh.axis_types)
            inner = mesh.update(axis_types=tuple(kinds))

        def reshard_argument(leaf: Any) -> Any:
            if not (isinstance(leaf, jax.core.Tracer) or is_explicit(leaf)):
                return leaf
            if gathers and not replicate and leaf.is_fully_addressable and any(_spec(leaf)):
                return np.asarray(leaf)  # the walk distributes its walkers itself
            # The type of a traced array does not show how it is sharded over automatic axes.
            spec = _spec(leaf) if eager and not replicate else ()
            return place(leaf, NamedSharding(inner, PartitionSpec(*spec)))

        def reshard_result(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array):
                return leaf
            return place(leaf, NamedSharding(mesh, _result_spec(leaf.shape, leaves)))

        enter: Any = _set_mesh if eager else jax.sharding.use_abstract_mesh
        with enter(inner) if has_context_mesh() or not eager else nullcontext():
            arguments, keywords = jax.tree.map(reshard_argument, (arguments, keywords))
            result = function(*arguments, **keywords)
        return jax.tree.map(reshard_result, result)

    return public_host(cast(Function, call))


def _set_mesh(mesh: Mesh) -> AbstractContextManager[object]:
    with jax.core.eval_context():  # set_mesh needs this under grad with concrete arguments
        return jax.set_mesh(mesh)


def is_explicit(leaf: object) -> bool:
    """Whether the leaf is an array on a device mesh that has explicit axes."""
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _result_spec(shape: tuple[int, ...], leaves: list[Any]) -> PartitionSpec:
    """Shard each axis of a result like an axis of the arguments that has the same length.

    If several axes of the result have that length, take the one that broadcasting would align.
    """
    spec: list[_AxisNames] = [None] * len(shape)
    widest = max((leaf for leaf in leaves if hasattr(leaf, "ndim")), key=lambda leaf: leaf.ndim)
    for array in leaves:
        for axis, names in enumerate(_spec(array)):
            free = [i for i, size in enumerate(shape) if size == array.shape[axis] and not spec[i]]
            if names and names not in spec and free:
                # An array of times has one axis fewer than its points: that of the coordinates.
                is_times = axis == array.ndim - 1 < widest.ndim - 1 and widest.shape[-1] > 1
                aligned = axis + widest.ndim - array.ndim - is_times
                spec[aligned if aligned in free else free[0]] = names
    return PartitionSpec(*spec)
