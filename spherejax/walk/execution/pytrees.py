"""`Run` and `Hits` as pytrees whose settings and extras are metadata."""

from dataclasses import fields
from typing import Any, TypeVar

import jax

from spherejax._core.checks import is_traced

Kind = TypeVar("Kind", bound=type)
_METADATA = "settings", "extras"


def array_fields(kind: Any) -> tuple[str, ...]:
    return tuple(item.name for item in fields(kind) if item.name not in _METADATA)


def with_metadata(kind: Kind) -> Kind:
    """Make a dataclass a pytree whose `settings` and `extras` are not leaves."""
    names = array_fields(kind)

    def flatten(result: Any) -> tuple[list[Any], _Metadata]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names]
        return keyed, _Metadata(result, is_traced(keyed[0][1]))

    def unflatten(metadata: _Metadata, arrays: Any) -> Any:
        # A trace is reused for every result that equals this one, so it must not see the metadata.
        named = dict(zip(names, arrays, strict=False))  # an older pickled structure has fewer
        if is_traced(arrays[0]) and not metadata.was_traced:
            return kind(**named)
        return kind(**named, **{name: dict(values) for name, values in metadata.values.items()})

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)  # type: ignore[arg-type]
    return kind


class _Metadata:
    """All metadata compare equal, so that results with different settings map together."""

    def __init__(self, result: Any, was_traced: bool) -> None:
        self.values = {name: getattr(result, name) for name in _METADATA}
        self.was_traced = was_traced

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Metadata)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "settings"
