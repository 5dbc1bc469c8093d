"""Running inside other people's JAX programs, whatever their settings and shardings."""

from contextlib import nullcontext
from functools import wraps
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from spherejax._xla.settings import Function, with_own_settings


def public_api(function: Function) -> Function:
    """For a public function: it has its own settings, and takes batches over explicit mesh axes.

    Inside, the axes are automatic, so the compiler partitions the work. Each result is sharded
    along the axes that are as long as a sharded one of the arguments.
    """
    return _taking_shards(function, gathers=False)


def public_walk(function: Function) -> Function:
    """`public_api`, for a walk. In a trace or a mesh's context, every device takes all the walkers.

    The user's functions may close over arrays of that mesh, so its axes have to stay explicit.
    """
    return _taking_shards(function, gathers=True)


def has_context_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def is_partitioned(array: Any) -> bool:
    """Whether it may lie on several devices, so that slices of it would have to be gathered."""
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))


def _spec(leaf: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(leaf).sharding.spec) if isinstance(leaf, jax.Array) else ()


def _taking_shards(function: Function, gathers: bool) -> Function:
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
        whole = gathers and (has_context_mesh() or not eager)
        if not whole:
            kinds = (AxisType.Auto if t == AxisType.Explicit else t for t in mesh.axis_types)
            inner = mesh.update(axis_types=tuple(kinds))

        def entering(leaf: Any) -> Any:
            if not (isinstance(leaf, jax.core.Tracer) or is_explicit(leaf)):
                return leaf
            if gathers and not whole and leaf.is_fully_addressable and any(_spec(leaf)):
                return np.asarray(leaf)  # the walk deals its walkers out itself
            # Over automatic axes, a traced array's type names none, wherever it lies.
            spec = _spec(leaf) if eager and not whole else ()
            return place(leaf, NamedSharding(inner, PartitionSpec(*spec)))

        def leaving(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array):
                return leaf
            return place(leaf, NamedSharding(mesh, _like_the_batches(leaf.shape, leaves)))

        enter: Any = _set_mesh if eager else jax.sharding.use_abstract_mesh
        with enter(inner) if has_context_mesh() or not eager else nullcontext():
            arguments, keywords = jax.tree.map(entering, (arguments, keywords))
            result = function(*arguments, **keywords)
        return jax.tree.map(leaving, result)

    return with_own_settings(cast(Function, call))


def _set_mesh(mesh: Any) -> Any:
    with jax.core.eval_context():  # which it needs under grad, where the arguments may be concrete
        return jax.set_mesh(mesh)


def is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _like_the_batches(shape: tuple[int, ...], leaves: list[Any]) -> PartitionSpec:
    """Of several axes of the right length, the one that broadcasting would give."""
    spec: list[Any] = [None] * len(shape)
    widest = max((leaf for leaf in leaves if hasattr(leaf, "ndim")), key=lambda leaf: leaf.ndim)
    for array in leaves:
        for axis, names in enumerate(_spec(array)):
            free = [i for i, size in enumerate(shape) if size == array.shape[axis] and not spec[i]]
            if names and names not in spec and free:
                # Times beside points lack the axis of the coordinates.
                is_times = axis == array.ndim - 1 < widest.ndim - 1 and widest.shape[-1] > 1
                aligned = axis + widest.ndim - array.ndim - is_times
                spec[aligned if aligned in free else free[0]] = names
    return PartitionSpec(*spec)
