"""What pushes walkers, and what slows them: the generator is ∇·(D∇)/2 + (drift − D·∇U/2)·∇."""

import inspect
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.checks import nan_unless
from spherejax._core.components import Components, per_walker
from spherejax._core.functions import Traced, like, traced_array
from spherejax._xla.scalarise import with_structural_zeros
from spherejax.spaces.base import Space
from spherejax.spaces.geometry import Geometry, Position

ScalarField = Callable[[Array], Array]
Potential = Callable[..., Array]  # of a point, or of a point and the elapsed time
Drift = Callable[[Array, Array], Array]


class Forces(NamedTuple):
    """The user's functions of one point. Those that were not given are None."""

    potential: Traced | None = None
    drift: Traced | None = None
    diffusivity: Traced | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        dtype: DTypeLike,
        potential: Potential | None,
        drift: Drift | None,
        diffusivity: ScalarField | None,
    ) -> "Forces":
        point = like(dtype, space._width)
        return cls(
            _scalar_field("potential", potential, *arguments_of_potential(potential, point)),
            checked_field("drift", drift, (space._tangent_width,), point, like(dtype)),
            _scalar_field("diffusivity", diffusivity, point),
        )

    @property
    def given(self) -> dict[str, Traced]:
        return {name: force for name, force in self._asdict().items() if force is not None}

    @property
    def timed(self) -> list[str]:
        """The names of those that read the elapsed time."""
        programs = {name: force.program for name, force in self.given.items()}
        return [name for name, p in programs.items() if p.n_arguments == 2 and p.reads(1)]

    @property
    def depend_on_time(self) -> bool:
        return bool(self.timed)

    def potential_at(self, x: Array, time: Array) -> Array:
        """U at one point. A potential must be given."""
        assert self.potential is not None
        return self.potential(*(x, time)[: self.potential.program.n_arguments]).astype(x.dtype)

    def velocity(self, geometry: Geometry, position: Position, time: Array) -> Components:
        """The Itô drift, drift + (∇D − D·∇U)/2. At least one force must be given."""
        x, partials, terms = geometry.points(position), [], []
        if self.potential is not None:
            slopes = _partials(self.potential_at, x, time)
            partials.append(-self.diffusivity_at(geometry, position) * slopes)
        if self.diffusivity is not None:
            partials.append(_partials(self.diffusivity, x))
        if partials:
            terms.append(geometry.gradient(position, 0.5 * sum(partials[1:], partials[0])))
        if self.drift is not None:
            field = jax.vmap(self.drift, (-1, 0 if jnp.ndim(time) else None), -1)(x, time)
            terms.append(geometry.velocity(position, field.astype(x.dtype)))
        return reduce(lambda a, b: components.combined(1, a, 1, b), terms)

    def diffusivity_at(self, geometry: Geometry, position: Position) -> Array | float:
        """D for each walker, or NaN where it is not positive and finite."""
        if self.diffusivity is None:
            return 1.0
        x = geometry.points(position)
        value = per_walker(self.diffusivity)(x).astype(x.dtype)
        return nan_unless((value > 0) & (value < jnp.inf), value)


def takes_time(potential: object) -> bool:
    """Whether a user's potential has two required parameters."""
    try:
        parameters = inspect.signature(potential).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    by_position = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(p.kind in by_position and p.default is p.empty for p in parameters) == 2


def arguments_of_potential(
    potential: Potential | None, point: jax.ShapeDtypeStruct
) -> list[jax.ShapeDtypeStruct]:
    """Examples of what a user's potential is called with: the point, and perhaps the time."""
    if potential is None or not takes_time(potential):
        return [point]
    # A decorator that supplies an argument still shows the signature of the function that it wraps.
    try:
        jax.eval_shape(lambda x: potential(x), point)
    except Exception:  # a fault of the function itself is raised again when it is traced
        return [point, like(point.dtype)]
    return [point]


def _partials(function: Callable[..., Array], x: Array, *time: Array) -> Array:
    """The time, if there is one, may be one for all or one a walker."""
    gradient = jax.grad(lambda *arguments: function(*arguments).astype(x.dtype))
    partials = jax.vmap(gradient, (-1, *(0 if jnp.ndim(t) else None for t in time)), -1)(x, *time)
    # These multiply only the position and D, and a NaN in either reaches the walker anyway.
    return with_structural_zeros(partials)


def checked_field(
    name: str,
    function: Callable[..., Array] | None,
    shape: tuple[int, ...],
    *examples: jax.ShapeDtypeStruct,
) -> Traced | None:
    """Trace a user's function of one point, and check that it returns this shape."""
    if function is None:
        return None
    field = traced_array(name, function, *examples)
    if field.result.shape != shape:
        raise ValueError(
            f"{name} must return shape {shape} for one point, got shape {field.result.shape}"
        )
    return field


def _scalar_field(
    name: str, function: Callable[..., Array] | None, *examples: jax.ShapeDtypeStruct
) -> Traced | None:
    field = checked_field(name, function, (), *examples)
    if field is not None and field.is_stepwise:
        raise ValueError(
            f"{name} only jumps between values, and walkers feel it through its gradient: "
            "give each jump a width, as in tanh(x[2] / 0.05)"
        )
    return field
