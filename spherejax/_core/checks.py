"""Argument handling. A bad concrete value raises here; a bad traced one becomes NaN later."""

import importlib
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.masked_arrays import unmasked

# What users may pass for an array: JAX or NumPy arrays, numbers, nested lists.
Numbers = Any


def is_traced(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(value: Numbers) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or partly in another process."""
    if is_traced(value):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return np.asarray(value)


def as_floats(**named: Numbers) -> list[Any]:
    """Convert the arguments to arrays of one float type.

    That is the widest type among those that have one, and at least float32, or else JAX's default.
    Concrete values stay on the host, so that they can still be checked under a user's `jit`.
    """
    arrays, typed = [], []
    for name, value in named.items():
        array = _real_array(name, value)
        arrays.append(array)
        untyped = not hasattr(value, "dtype") or getattr(value, "weak_type", False)
        if jnp.issubdtype(array.dtype, jnp.floating) and not untyped:
            typed.append(jax.dtypes.canonicalize_dtype(array.dtype))
    dtype = jnp.result_type(np.float32, *typed) if typed else jnp.result_type(float)
    with np.errstate(over="ignore"):
        return [a if _has_strong_type(a, dtype) else _convert(a, dtype) for a in arrays]


def _has_strong_type(array: Array | np.ndarray, dtype: np.dtype) -> bool:
    return array.dtype == dtype and not getattr(array, "weak_type", False)


def _convert(array: Array | np.ndarray, dtype: np.dtype) -> Array | np.ndarray:
    return array.astype(dtype) if is_traced(array) else np.asarray(array, dtype)


def _real_array(name: str, value: Numbers) -> Array | np.ndarray:
    if value is None:
        raise TypeError(f"{name} must hold real numbers, got None")
    value = unmasked(name, value)
    try:
        if not isinstance(value, jax.Array):
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a regular array of numbers") from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers, but its type is {value.dtype}")
    return value


def as_count(name: str, value: Numbers, low: int = 1, high: float = math.inf) -> int:
    """A static whole number in [low, high]. Floats such as 1e6 are accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced: make it static in your jit")
    value = unmasked(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    count = operator.index(value)
    if not low <= count <= high:
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, got {count}")
    return count


def as_key(key: Any) -> Array:
    """One typed JAX key, from a typed one of any generator or a raw one of the default."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        try:
            return jax.random.wrap_key_data(key)
        except TypeError:
            default = jax.config.values["jax_default_prng_impl"]
            raise TypeError(
                f"key has {len(key)} words, so it is no raw key of JAX's default generator, "
                f"{default}: pass jax.random.wrap_key_data(key, impl=...)"
            ) from None
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        got = type(key).__name__ + (f" of shape {key.shape}" if dtype is not None else "")
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {got}")
    return key


def require(
    name: str, value: Numbers, test: Callable[[np.ndarray], Numbers], expectation: str
) -> None:
    """Raise a ValueError that names the first entry to fail `test`. Traced values are skipped."""
    host = on_host(value)
    if host is None:
        return
    with np.errstate(all="ignore"):
        good = np.asarray(test(host))
    if not good.all():
        offender = host[~np.broadcast_to(good, host.shape)].flat[0]
        raise ValueError(f"{name} must be {expectation}, got {offender:.6g}")


def require_positive(**named: Numbers) -> None:
    for name, value in named.items():
        require(name, value, lambda v: (v > 0) & np.isfinite(v), "positive and finite")


def require_non_negative(**named: Numbers) -> None:
    for name, value in named.items():
        require(name, value, lambda v: (v >= 0) & np.isfinite(v), "finite and not negative")


def require_scalar(**named: Numbers) -> None:
    for name, value in named.items():
        if np.ndim(value):
            raise ValueError(f"{name} must be one number, but its shape is {np.shape(value)}")


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the named shapes broadcast, or an error that lists them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading shapes do not broadcast: {listed}") from None


def nan_unless(valid: Array, value: Array) -> Array:
    """NaN where not valid, in the value and in its derivatives."""
    return value * jnp.where(valid, np.ones((), value.dtype), np.nan)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise with the command that installs its `extra`."""
    try:
        return importlib.import_module(module)
    except (ImportError, AttributeError) as error:
        missing = isinstance(error, ModuleNotFoundError) and module.startswith(error.name or "?")
        trouble = "" if missing else f", which is installed but fails to import ({error})"
        raise ImportError(
            f"this needs {module}{trouble}: run pip install {'' if missing else '--upgrade '}"
            f'".[{extra}]" in the spherejax folder'
        ) from error
