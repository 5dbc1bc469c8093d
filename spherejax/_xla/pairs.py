"""Pairs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from spherejax._xla.barriers import fusion_barrier


def materialised_pair(compute: Callable[[], Any]) -> jax.Array:
    """Two arrays as the parts of a complex one: XLA gives each output a loop, and this is one."""
    return fusion_barrier(lambda: lax.complex(*compute()))
