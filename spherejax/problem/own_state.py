"""What a problem knows of its walkers' own state. `walk/steppers/carried.py` advances it."""

from abc import ABC, abstractmethod

import jax
import numpy as np
from jax.experimental import checkify

from spherejax._core.carried import Example, Field, Leaves, readers_in, with_carry


class OwnState(ABC):
    @property
    @abstractmethod
    def example(self) -> Example: ...

    @property
    @abstractmethod
    def is_built_in(self) -> bool:
        """Whether it comes from `sj.carries`, and so is split symmetrically round each move."""

    @property
    def heading_index(self) -> int | None:
        """Which leaf is a tangent vector that moves transport, if any is."""
        return None

    @property
    def states(self) -> list[Leaves]:
        """Carries that cover the states of its Markov chains, if it has any."""
        return []


def check_indices(name: str, function: Field, own: OwnState, *arguments: np.ndarray) -> None:
    """JAX clamps an index that is out of range, so a table that is too short would pass unseen."""
    if not (own.states and readers_in(function)):
        return
    for carry in own.states:
        checked = checkify.checkify(with_carry(function, carry), checkify.index_checks)
        if checked(*arguments)[0].get() is not None:
            state = jax.tree.map(np.ndarray.tolist, own.example.structure.unflatten(carry))
            raise ValueError(
                f"{name} indexes past the end of an array where carry is {state}: "
                "give it an entry for each state"
            )
