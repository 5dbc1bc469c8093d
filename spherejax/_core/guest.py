"""Running inside other people's JAX programs, whatever their settings and shardings."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def with_own_settings(function: Function) -> Function:
    """Our code broadcasts, mixes counts with floats, and holds infinities and NaN on purpose.

    A derivative rule needs this too, since it may be traced after its function has returned.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_infs(False),
            jax.debug_nans(False),
        ):
            return function(*arguments, **keywords)

    return cast(Function, call)


def guest(function: Function) -> Function:
    """For a public function: it has its own settings, and takes batches over explicit mesh axes.

    Inside, the axes are automatic, so the compiler partitions the work. Each result is sharded
    along the axes that are as long as a sharded one of the arguments.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        sharded = [a for a in jax.tree.leaves((arguments, keywords)) if any(_spec(a))]
        if not sharded:
            return function(*arguments, **keywords)
        return _with_automatic_axes(function, (arguments, keywords), sharded)

    return with_own_settings(cast(Function, call))


def is_partitioned(array: Any) -> bool:
    """Whether it may lie on several devices, so that slices of it would have to be gathered."""
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes))


def _spec(leaf: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(leaf).sharding.spec) if isinstance(leaf, jax.Array) else ()


def _with_automatic_axes(function: Callable[..., Any], inputs: Any, sharded: list[Any]) -> Any:
    eager = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
    eager = eager and not isinstance(jax.numpy.zeros(()), jax.core.Tracer)
    mesh = (sharded[0] if eager else jax.typeof(sharded[0])).sharding.mesh
    kinds = [AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types]
    automatic = mesh.update(axis_types=tuple(kinds))

    def entering(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not jax.typeof(leaf).sharding.mesh.explicit_axes:
            return leaf
        if eager:
            return jax.device_put(leaf, NamedSharding(automatic, PartitionSpec(*_spec(leaf))))
        return jax.sharding.reshard(leaf, PartitionSpec())  # which only drops it from the type

    def leaving(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        place = jax.device_put if eager else jax.sharding.reshard
        return place(leaf, NamedSharding(mesh, _like_the_batches(leaf.shape, sharded)))

    with ExitStack() as context:
        context.enter_context(
            (jax.set_mesh if eager else jax.sharding.use_abstract_mesh)(automatic)
        )
        arguments, keywords = jax.tree.map(entering, inputs)
        result = function(*arguments, **keywords)
    return jax.tree.map(leaving, result)


def _like_the_batches(shape: tuple[int, ...], sharded: list[Any]) -> PartitionSpec:
    spec: list[Any] = [None] * len(shape)
    for array in sharded:
        for axis, names in enumerate(_spec(array)):
            free = [i for i, size in enumerate(shape) if size == array.shape[axis] and not spec[i]]
            if names and names not in spec and free:
                spec[axis if axis in free else free[0]] = names
    return PartitionSpec(*spec)
