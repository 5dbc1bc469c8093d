"""JAX's types for traced programs, without importing `jax.extend`.

In newer versions that import adds settings to the key of every compiled function, so importing
spherejax would make the user's own functions compile again.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
else:
    ClosedJaxpr = Jaxpr = Literal = Any

JaxprEqn: TypeAlias = Any  # JAX's annotations give its operands neither shape nor dtype


def is_literal(atom: object) -> TypeGuard[Literal]:
    """Whether an operand of an equation is a number written into it, rather than a variable."""
    return hasattr(atom, "val")


def is_jaxpr(value: object) -> bool:
    """Whether a parameter of an equation is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


def jaxprs_in(params: dict[str, Any]) -> Iterator[Jaxpr]:
    """The bodies and branches among an equation's parameters."""
    for value in params.values():
        for item in filter(is_jaxpr, value if isinstance(value, tuple) else (value,)):
            yield getattr(item, "jaxpr", item)
