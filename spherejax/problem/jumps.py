"""Jumps in a potential or a diffusivity, which no method that reads their gradients can feel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.carried import for_each_walker


class _Value(NamedTuple):
    x: Array
    value: Array
    gradient: Array


def jump_between(
    function: Callable[..., Array], first: Array, second: Array, functions: object = None
) -> Array:
    """By how much a function jumps between two points, which its gradient would not show.

    The points are (coordinates, pairs) arrays. If users' `functions` are given, they are its first
    argument, and each pair has its own carry in them.
    """

    def value(bound: object, x: Array) -> Array:
        return (function(x) if bound is None else function(bound, x)).astype(first.dtype)

    both = partial(for_each_walker, jax.value_and_grad(value, 1), functions)

    def unexplained(ends: tuple[_Value, _Value]) -> Array:
        a, b = ends
        squares = (a.gradient**2 + b.gradient**2).sum(0) * ((b.x - a.x) ** 2).sum(0)
        rounding = 16 * jnp.finfo(a.x.dtype).eps * abs(a.value)
        return jnp.maximum(abs(b.value - a.value) - jnp.sqrt(2 * squares) - rounding, 0)

    def bisect(_: int, ends: tuple[_Value, _Value]) -> tuple[_Value, _Value]:
        x = (ends[0].x + ends[1].x) / 2
        middle = _Value(x, *both(x))
        left, right = (ends[0], middle), (middle, ends[1])
        return components.select(unexplained(left) > unexplained(right), left, right)

    # Bisection tells a jump from a steep slope: on a short enough piece, the slope explains it.
    ends = _Value(first, *both(first)), _Value(second, *both(second))
    rounds = jnp.where((unexplained(ends) > 0.01).any(), 12, 0)
    jump = unexplained(lax.fori_loop(0, rounds, bisect, ends))
    return jnp.where(jump > 0.01, jump, 0)
