"""What pushes walkers, and what slows them: the generator is ∇·(D∇)/2 + (drift − D·∇U/2)·∇."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.carried import (
    Example,
    Field,
    OfCarry,
    for_each_walker,
    n_required,
    names_carry,
    traced_with_carry,
    values_at,
)
from spherejax._core.checks import Numbers, nan_unless
from spherejax._core.components import Components
from spherejax._core.functions import like, traced_array
from spherejax._xla.scalarise import with_structural_zeros
from spherejax.problem.body import BodyTensor
from spherejax.spaces.base import Space
from spherejax.spaces.geometry import Geometry, Position

# Each is also given the carry if it names it.
ScalarField = Callable[..., Array]  # of a point
Potential = Callable[..., Array]  # of a point, or of a point and the elapsed time
Drift = Callable[..., Array]  # of a point and the elapsed time


class Forces(NamedTuple):
    """The user's functions of one point. Those that were not given are None."""

    potential: Field | None = None
    drift: Field | None = None
    diffusivity: Field | None = None
    tensor: BodyTensor | None = None  # in place of a function as the diffusivity

    @classmethod
    def of(
        cls,
        space: Space,
        dtype: DTypeLike,
        potential: Potential | None,
        drift: Drift | None,
        diffusivity: ScalarField | Numbers,
        carry: Example | None = None,
    ) -> "Forces":
        point, tensor = like(dtype, space._width), None
        if not (diffusivity is None or callable(diffusivity)):
            if not (space._has_body_frame and np.ndim(diffusivity)):
                raise TypeError(
                    "diffusivity must be a function, or on Rotations three factors or a 3 × 3 "
                    f"tensor, got {diffusivity!r} on {space}"
                )
            tensor, diffusivity = BodyTensor.of("diffusivity", diffusivity, dtype), None
        of_potential = arguments_of_potential(potential, point, carry)
        return cls(
            _scalar_field("potential", potential, *of_potential, carry=carry),
            checked_field("drift", drift, (space._tangent_width,), point, like(dtype), carry=carry),
            _scalar_field("diffusivity", diffusivity, point, carry=carry),
            tensor,
        )

    @property
    def functions(self) -> dict[str, Field | None]:
        return {"potential": self.potential, "drift": self.drift, "diffusivity": self.diffusivity}

    @property
    def given(self) -> dict[str, Field]:
        return {name: force for name, force in self.functions.items() if force is not None}

    @property
    def timed(self) -> list[str]:
        """The names of those that read the elapsed time."""
        return [n for n, f in self.given.items() if f.n_arguments == 2 and f.program.reads(1)]

    @property
    def depend_on_time(self) -> bool:
        return bool(self.timed)

    @property
    def diffusivity_varies(self) -> bool:
        """Whether D can change within a move. One that reads only the carry cannot."""
        if isinstance(self.diffusivity, OfCarry):
            return self.diffusivity.program.depends_on(0)
        return self.diffusivity is not None

    @property
    def have_velocity(self) -> bool:
        return self.potential is not None or self.drift is not None or self.diffusivity_varies

    def potential_at(self, x: Array, time: Array) -> Array:
        """U at one point. A potential must be given."""
        assert self.potential is not None
        return self.potential(*(x, time)[: self.potential.n_arguments]).astype(x.dtype)

    def log_diffusivity_at(self, x: Array) -> Array:
        """log D at one point. A function must be given."""
        assert self.diffusivity is not None
        return jnp.log(self.diffusivity(x)).astype(x.dtype)

    def velocity(self, geometry: Geometry, position: Position, time: Array) -> Components:
        """The Itô drift, drift + (∇D − D·∇U)/2. At least one force must be given."""
        x, partials, terms = geometry.points(position), [], []
        if self.potential is not None:
            slopes = _partials(lambda forces, *at: forces.potential_at(*at), self, x, time)
            if self.tensor is None:
                partials.append(-self.diffusivity_at(geometry, position) * slopes)
            else:
                torque = geometry.space._gradient(x.T, slopes.T).T
                terms.append(geometry.velocity(position, -0.5 * self.tensor.times(torque)))
        if self.diffusivity is not None:
            partials.append(_partials(lambda function, at: function(at), self.diffusivity, x))
        if partials:
            terms.append(geometry.gradient(position, 0.5 * sum(partials[1:], partials[0])))
        if self.drift is not None:
            terms.append(
                geometry.velocity(position, values_at(self.drift, x, time).astype(x.dtype))
            )
        return reduce(lambda a, b: components.combined(1, a, 1, b), terms)

    def diffusivity_at(self, geometry: Geometry, position: Position) -> Array | float:
        """Each walker's D, or NaN if it is not positive and finite. A tensor gives its largest."""
        if self.diffusivity is None:
            return 1.0 if self.tensor is None else jnp.asarray(self.tensor.factors[2])
        x = geometry.points(position)
        value = values_at(self.diffusivity, x).astype(x.dtype)
        return nan_unless((value > 0) & (value < jnp.inf), value)


def arguments_of_potential(
    potential: Potential | None, point: jax.ShapeDtypeStruct, carry: Example | None = None
) -> list[jax.ShapeDtypeStruct]:
    """Examples of what a user's potential is called with: the point, and perhaps the time."""
    if potential is None or n_required(potential) != 2:
        return [point]
    if names_carry("potential", potential, carry):
        return [point, like(point.dtype)]
    # A decorator that supplies an argument still shows the signature of the function that it wraps.
    try:
        jax.eval_shape(lambda x: potential(x), point)
    except Exception:  # a fault of the function itself is raised again when it is traced
        return [point, like(point.dtype)]
    return [point]


def _partials(compute: Callable[..., Array], functions: object, x: Array, *time: Array) -> Array:
    """Of `compute(functions, x, *time)` in x. The time may be one for all or one a walker."""
    gradient = jax.grad(lambda *arguments: compute(*arguments).astype(x.dtype), 1)
    # These multiply only the position and D, and a NaN in either reaches the walker anyway.
    return with_structural_zeros(for_each_walker(gradient, functions, x, *time))


def checked_field(
    name: str,
    function: Callable[..., Array] | None,
    shape: tuple[int, ...],
    *examples: jax.ShapeDtypeStruct,
    carry: Example | None = None,
) -> Any:
    """Trace a user's function of one point as a `Field`, and check that it returns this shape."""
    if function is None:
        return None
    field: Field
    if names_carry(name, function, carry) and carry is not None:
        field = traced_with_carry(name, function, carry, *examples)
    else:
        field = traced_array(name, function, *examples)
    if field.result.shape != shape:
        raise ValueError(
            f"{name} must return shape {shape} for one point, got shape {field.result.shape}"
        )
    return field


def _scalar_field(
    name: str,
    function: Callable[..., Array] | None,
    *examples: jax.ShapeDtypeStruct,
    carry: Example | None,
) -> Field | None:
    field = checked_field(name, function, (), *examples, carry=carry)
    if field is not None and field.is_stepwise:
        raise ValueError(
            f"{name} only jumps between values, and walkers feel it through its gradient: "
            "give each jump a width, as in tanh(x[2] / 0.05)"
        )
    return field
