"""Long sums that keep their digits in float32."""

from jax import Array


def compensated_add(total: Array, change: Array) -> tuple[Array, Array]:
    """Kahan's sum, and the part of `change` that rounding dropped. Add that to the next change."""
    updated = total + change
    return updated, change - (updated - total)
