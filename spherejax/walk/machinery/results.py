"""What the results of both loops share: they are pytrees with notes, and can be stored."""

from dataclasses import fields
from typing import Any, TypeVar

import jax

from spherejax._core.checks import is_traced

Kind = TypeVar("Kind", bound=type)
_NOTES = "settings", "extras"


def array_fields(kind: Any) -> tuple[str, ...]:
    return tuple(item.name for item in fields(kind) if item.name not in _NOTES)


def with_notes(kind: Kind) -> Kind:
    """Make a dataclass a pytree whose `settings` and `extras` are no leaves."""
    names = array_fields(kind)

    def flatten(result: Any) -> tuple[list[Any], _Notes]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names]
        return keyed, _Notes(result, is_traced(keyed[0][1]))

    def unflatten(notes: _Notes, arrays: Any) -> Any:
        # A trace is reused for every result that equals this one, so it must not learn the notes.
        if is_traced(arrays[0]) and not notes.was_traced:
            return kind(*arrays)
        return kind(*arrays, **{name: dict(values) for name, values in notes.values.items()})

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)  # type: ignore[arg-type]
    return kind


class _Notes:
    """Rides with the pytree, and equals any other: results of any settings map together."""

    def __init__(self, result: Any, was_traced: bool) -> None:
        self.values = {name: getattr(result, name) for name in _NOTES}
        self.was_traced = was_traced

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Notes)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "settings"
