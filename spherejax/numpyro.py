"""The heat kernel as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm as normal

from spherejax._core.checks import Numbers, as_floats, import_extra
from spherejax._core.public_api import public_host
from spherejax._core.vectors import dot, norm, unit
from spherejax.distribution import points
from spherejax.propagators.choice import storable
from spherejax.propagators.domain import Propagator
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import TOLERANCE
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import log_sinc
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import Sphere

if not TYPE_CHECKING:
    import_extra("numpyro", "numpyro")

from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import validate_sample

__all__ = ["HeatKernel"]

_LOG_LENGTH_SPREAD = 0.25  # keeps a sampler's vector away from 0, where its direction is singular


class HeatKernel(Distribution):
    """The law of Brownian motion from `loc` after the time `tau`: a curved space's Gaussian.

    `log_prob` is `sj.log_prob`, a density per unit volume of the space, and `sample` is the
    reparameterised `sj.sample`. The leading axes of `loc` and `tau` broadcast to the batch shape.
    A site may be observed or latent. On a closed space, τ = 50 is uniform to rounding.

    Args:
        loc: the start, along the last axis.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, or `Angles`.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.
        validate_args: as for any NumPyro distribution.

    >>> from spherejax.numpyro import HeatKernel
    >>> print(f"{HeatKernel([0, 0, 1], 50.0).log_prob([1, 0, 0]):.3f}")
    -2.531
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.dependent(is_discrete=False, event_dim=1),
        "tau": constraints.positive,
    }
    reparametrized_params: ClassVar[list[str]] = ["loc", "tau"]  # type: ignore[misc]
    pytree_data_fields = ("loc", "tau", "propagator")
    pytree_aux_fields = ("space",)

    @public_host
    def __init__(
        self,
        loc: Numbers,
        tau: Numbers,
        *,
        space: ConstantCurvature | Angles = Sphere(2),
        propagator: Propagator | None = None,
        validate_args: bool | None = None,
    ) -> None:
        loc, tau = points.checked_points(space, loc=loc, tau=tau)
        batch_shape = jnp.broadcast_shapes(loc.shape[:-1], tau.shape)
        # NumPyro stacks parameters along their first axis, so both need every batch axis.
        self.loc = loc.reshape((1,) * (len(batch_shape) + 1 - loc.ndim) + loc.shape)
        self.tau = tau.reshape((1,) * (len(batch_shape) - tau.ndim) + tau.shape)
        self.space = space
        self.propagator = storable(propagator, space, tau.dtype)
        super().__init__(batch_shape, loc.shape[-1:], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return _Points(self.space)

    @property
    def mode(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def mean(self) -> Array:
        """The Fréchet mean, which is `loc`, as for NumPyro's von Mises distribution."""
        return self.mode

    @public_host
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = jnp.broadcast_shapes(self.shape(sample_shape), self.loc.shape)
        starts = jnp.broadcast_to(self.loc, shape)
        return points.sample(key, starts, self.tau, space=self.space, propagator=self.propagator)

    @public_host
    @validate_sample
    def log_prob(self, value: Numbers) -> Array:
        value, loc, tau = as_floats(value=self.space._widened(value), loc=self.loc, tau=self.tau)
        self.space._check_shape("value", value)
        if self._validate_args:
            # NumPyro warns of a value off the support and gives it −∞, so it must not raise here.
            value = jnp.where(_Points(self.space)(value)[..., None], value, loc)
        return points.log_prob(value, loc, tau, space=self.space, propagator=self.propagator)


class _OfSpace:
    """Equality, hashing and flattening for a constraint or transform that holds only a space."""

    def __init__(self, space: ConstantCurvature | Angles) -> None:
        self.space = space

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), {"space": self.space})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and other.space == self.space

    def __eq__(self, other: object) -> bool:
        return self.eq(other)

    def __hash__(self) -> int:
        return hash(self.space)


class _Points(_OfSpace, constraints.ParameterFreeConstraint):
    """The constraint of lying on a space. NumPyro's mixtures need it to be parameter-free."""

    event_dim = 1

    def __call__(self, x: Numbers) -> Array:
        (x,) = as_floats(x=self.space._widened(x))
        return (self.space._offset(x) <= TOLERANCE) & (x.shape[-1] == self.space._width)

    def __repr__(self) -> str:
        return f"points of {self.space}"

    def feasible_like(self, prototype: Array) -> Array:
        origin = self.space.origin.astype(jnp.result_type(prototype))
        return jnp.broadcast_to(origin, jnp.shape(prototype))


class _ToPoints(_OfSpace, transforms.Transform):
    """A transform from the unconstrained vectors of a sampler to the points of a space."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        return _Points(self.space)


class _Direction(_ToPoints):
    """x ↦ x/|x|, which has no seam, unlike any one-to-one chart of a closed space.

    The length |x| is an auxiliary variable. Its normalised log-normal density takes the place of
    the Jacobian, so the direction keeps the law that the model states.
    """

    def __call__(self, x: Array) -> Array:
        return unit(x)

    def _inverse(self, y: Array) -> Array:
        return y

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        log_length = jnp.log(dot(x, x)) / 2
        log_density = normal.logpdf(log_length, scale=_LOG_LENGTH_SPREAD) - x.shape[-1] * log_length
        # The rotations have the volume 8π², and the unit quaternions 2π².
        return log_density + math.log(4) if isinstance(self.space, Rotations) else log_density


class _Exponential(_ToPoints):
    """The exponential map at the origin, which covers a hyperbolic space once."""

    def __call__(self, x: Array) -> Array:
        tangent = jnp.concatenate([jnp.zeros_like(x[..., :1]), x], -1)
        return self.space.exp(self.codomain.feasible_like(tangent), tangent)

    def _inverse(self, y: Array) -> Array:
        return self.space.log(self.codomain.feasible_like(y), y)[..., 1:]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return (self.space.dim - 1) * log_sinc(norm(x), self.space.curvature)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


class _Turns(_ToPoints):
    """Each angle is the `_Direction` of a vector in the plane."""

    def __call__(self, x: Array) -> Array:
        return self.space.project(jnp.arctan2(*jnp.split(x, 2, -1)))

    def _inverse(self, y: Array) -> Array:
        return jnp.concatenate([jnp.sin(y), jnp.cos(y)], -1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        planes = jnp.stack(jnp.split(x, 2, -1), -1)
        return _Direction(Sphere(1)).log_abs_det_jacobian(planes, planes).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] // 2)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2 * shape[-1])


@transforms.biject_to.register(_Points)
def _to_points(support: _Points) -> _ToPoints:
    charts: dict[type, type[_ToPoints]] = {Hyperbolic: _Exponential, Angles: _Turns}
    return charts.get(type(support.space), _Direction)(support.space)
