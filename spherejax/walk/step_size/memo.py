"""What pilot runs found is kept, because a loop over keys asks the same question each time."""

import hashlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import TypeVar

import jax
import numpy as np

from spherejax.spaces.base import Floats

T = TypeVar("T")


class Memo(OrderedDict[Hashable, T]):
    """It keeps the 64 newest entries."""

    def __setitem__(self, key: Hashable, value: T) -> None:
        super().__setitem__(key, value)
        if len(self) > 64:
            self.popitem(last=False)


def key_of(tree: object) -> Hashable:
    """Two pytrees have equal keys if they have the same structure and the same numbers."""
    return jax.tree.structure(tree), *map(_digest, jax.tree.leaves(tree))


def _digest(leaf: Floats) -> Hashable:
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.ascontiguousarray(leaf)
    return array.dtype, array.shape, hashlib.sha1(array.view(np.uint8).data).digest()
