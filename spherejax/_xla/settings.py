"""The JAX settings that our own code is traced under, whatever the user has set."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def with_own_settings(function: Function) -> Function:
    """Our code broadcasts, mixes counts with floats, and holds infinities and NaN on purpose.

    Matrix products in users' functions get full precision, unless the function names another. A
    GPU would round their operands to TF32, whose 3 digits cannot hold a point on a surface.

    A derivative rule needs this too, since it may be traced after its function has returned.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
            jax.debug_infs(False),
            jax.debug_nans(False),
        ):
            return function(*arguments, **keywords)

    return cast(Function, call)
