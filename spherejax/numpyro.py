"""The heat kernel as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, cast

import jax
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

from numpyro import handlers, primitives
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample
from numpyro.infer.reparam import Reparam

__all__ = ["HeatKernel", "HeatKernelReparam"]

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
        if not _length_may_follow_tau():
            return _Points(self.space)
        # In many dimensions a random start is far from unit length. Rounding of its energy would
        # stall the warm-up if the length were any tighter than this empirical bound.
        width = 2 if isinstance(self.space, Angles) else self.space._width
        least = jnp.finfo(self.tau.dtype).eps * width**2 / 200
        return _Points(self.space, jnp.maximum(self.tau, least))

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


class HeatKernelReparam(Reparam):
    """Sample a latent point as its offset from `loc` in units of √τ, for `handlers.reparam`.

    On a sphere the point is x = v/|v|, with v = loc + s·z and s = min(√τ, 1/4). The sampler sees z
    as the site `{name}_offset`, and log|v| is an auxiliary normal variable of deviation s.
    Rotations and angles are alike, and in hyperbolic space x = exp(loc, s·z). Every point can be
    reached, so `loc` and `tau` change the cost of sampling but never the posterior.

    Args:
        loc: roughly where the posterior lies, such as the point's measured position. By default
            it is the site's own `loc`, which gives the non-centred form.
        tau: roughly the posterior's variance in each direction, such as the measurement's τ. By
            default it is the site's own `tau`. Both broadcast to the site's batch shape.

    >>> import numpyro
    >>> from spherejax.numpyro import HeatKernel, HeatKernelReparam
    >>> def model():
    ...     numpyro.sample("x", HeatKernel([0.6, 0, 0.8], 1e-8))
    >>> model = numpyro.handlers.reparam(model, {"x": HeatKernelReparam()})
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace())
    ['x_offset', 'x']
    """

    @public_host
    def __init__(self, loc: Numbers | None = None, tau: Numbers | None = None) -> None:
        self.loc, self.tau = loc, tau

    @public_host
    def __call__(
        self, name: str, fn: Distribution, obs: Array | None
    ) -> tuple[Distribution | None, Array]:
        if obs is not None:
            return fn, obs
        law, shape, event_dim = self._unwrap(fn)
        if not isinstance(law.support, _Points):
            raise TypeError(
                f"the site {name!r} must be a HeatKernel or a mixture of them, but it is a "
                f"{type(law).__name__}: leave it out of the config of HeatKernelReparam"
            )
        if not isinstance(law, HeatKernel) and (self.loc is None or self.tau is None):
            raise ValueError(
                f"the site {name!r} is a {type(law).__name__}, which has no loc and tau of its "
                "own: give both to HeatKernelReparam"
            )
        loc, tau = points.checked_points(
            law.support.space,
            loc=law.loc if self.loc is None else self.loc,
            tau=law.tau if self.tau is None else self.tau,
        )
        for argument, batch in (("loc", loc.shape[:-1]), ("tau", tau.shape)):
            if not _broadcasts_to(batch, shape):
                raise ValueError(
                    f"{argument} of HeatKernelReparam has the batch shape {batch}, but the site "
                    f"{name!r} has {shape}: give one value or one for each point, and put the "
                    "handler outside the site's plates"
                )
        loc, tau = jnp.broadcast_to(loc, (*shape, loc.shape[-1])), jnp.broadcast_to(tau, shape)
        offsets = _Offsets(law.expand(shape), loc, tau)
        offset = primitives.sample(f"{name}_offset", offsets.to_event(event_dim - 1))
        return None, offsets.chart.point(loc, offset)[0]


class _Offsets(Distribution):
    """The law of the offsets from `loc` whose points follow `law`."""

    arg_constraints: ClassVar[dict[str, Any]] = HeatKernel.arg_constraints  # type: ignore[misc]
    support = constraints.real_vector
    pytree_data_fields = ("law", "loc", "tau")

    def __init__(self, law: Distribution, loc: Array, tau: Array) -> None:
        self.law, self.loc, self.tau = law, loc, tau
        super().__init__(tau.shape, self.chart.inverse_shape(loc.shape[-1:]), validate_args=False)

    @property
    def chart(self) -> "_ToPoints":
        return _to_points(_Points(self.law.support.space, self.tau))

    @property
    def has_rsample(self) -> bool:
        return self.law.has_rsample

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        point_key, length_key = jax.random.split(key)
        return self.chart.offset(length_key, self.loc, self.law.sample(point_key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        point, log_jacobian = self.chart.point(self.loc, value)
        return self.law.log_prob(point) + log_jacobian


@promote_batch_shape.register(_Offsets)
def _with_time_axis(stacked: _Offsets) -> _Offsets:
    """NumPyro's `scan` stacks the parameters, and the law inside needs the new axis too."""
    return _Offsets(promote_batch_shape(stacked.law), stacked.loc, stacked.tau)


def _length_may_follow_tau() -> bool:
    """Whether a sampler is computing its potential energy, in which the length integrates out.

    Elsewhere the length keeps its widest law. An autoguide would freeze a latent τ at its initial
    value, `scale` would raise the length's density to a power, and a Gibbs update of τ would ignore
    that density. NumPyro has no public way to ask, so this reads its stack of handlers.
    """
    stack = getattr(primitives, "_PYRO_STACK", [])
    functions = (getattr(getattr(each, "substitute_fn", None), "func", None) for each in stack)
    in_potential = any(getattr(f, "__name__", "") == "_unconstrain_reparam" for f in functions)
    scaled = any(isinstance(each, handlers.scale) for each in stack)
    in_gibbs = any(
        isinstance(outer, handlers.condition)
        and isinstance(inner, handlers.substitute)
        and outer.data is inner.data
        for outer, inner in pairwise(stack)
    )
    return in_potential and not scaled and not in_gibbs


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


class _OfSpace:
    """Equality, hashing and flattening for a constraint or transform of a space.

    `tau` is the expected variance of the points. It affects only auxiliary variables, so two
    supports with different `tau` are equal.
    """

    tau: Array | None = None  # older pickles have none

    def __init__(self, space: ConstantCurvature | Angles, tau: Array | None = None) -> None:
        self.space, self.tau = space, tau

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.tau,), (("tau",), {"space": self.space})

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

    def spread(self, x: Array) -> Array:
        """The deviation of a coordinate, for each of the vectors `x`."""
        if self.tau is None:
            return jnp.asarray(_LOG_LENGTH_SPREAD, jnp.result_type(x))
        # The τ of a mixture's components, or an enumerated one, has axes that the site lacks.
        tau = self.tau if _broadcasts_to(self.tau.shape, x.shape[:-1]) else self.tau.max()
        # A quaternion turns by half the angle of its rotation.
        variance = tau / 4 if isinstance(self.space, Rotations) else tau
        return jnp.minimum(jnp.sqrt(variance), _LOG_LENGTH_SPREAD).astype(x.dtype)

    def point(self, loc: Array, offset: Array) -> tuple[Array, Array]:
        """The point at this offset from `loc`, and the log Jacobian of that map."""
        spread = self.spread(offset)
        x = self.inv(loc) + spread[..., None] * offset
        y = self(x)
        return y, self.log_abs_det_jacobian(x, y) + x.shape[-1] * jnp.log(spread)

    def offset(self, key: Array, loc: Array, y: Array) -> Array:
        """The inverse of `point`, with the auxiliary lengths drawn from their law."""
        x = self.inv(y)
        spread = self.spread(x)[..., None]
        return (x * jnp.exp(spread * self.length_noise(key, y)) - self.inv(loc)) / spread

    def length_noise(self, key: Array, y: Array) -> Array:
        return jax.random.normal(key, (*y.shape[:-1], 1), y.dtype)


class _Direction(_ToPoints):
    """x ↦ x/|x|, which has no seam, unlike any one-to-one chart of a closed space.

    The length |x| is an auxiliary variable. Its normalised log-normal density takes the place of
    the Jacobian, so the direction keeps the law that the model states. The length varies as much
    as the direction does, since a diagonal mass matrix cannot follow a long, thin, oblique density.
    """

    def __call__(self, x: Array) -> Array:
        return unit(x)

    def _inverse(self, y: Array) -> Array:
        return y

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        log_density = _log_density_of_length(x, self.spread(x))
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

    def point(self, loc: Array, offset: Array) -> tuple[Array, Array]:
        spread = self.spread(offset)
        x = spread[..., None] * offset
        y = self.space.exp(loc, cast(Hyperbolic, self.space)._tangent(loc, x))
        return y, self.log_abs_det_jacobian(x, y) + x.shape[-1] * jnp.log(spread)

    def offset(self, key: Array, loc: Array, y: Array) -> Array:
        x = cast(Hyperbolic, self.space)._in_frame(loc, self.space.log(loc, y))
        return x / self.spread(x)[..., None]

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
        return _log_density_of_length(planes, self.spread(x)[..., None]).sum(-1)

    def length_noise(self, key: Array, y: Array) -> Array:
        return jnp.tile(jax.random.normal(key, y.shape, y.dtype), 2)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] // 2)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2 * shape[-1])


def _log_density_of_length(x: Array, spread: Array) -> Array:
    """The log-normal density of |x|, divided by the area of its sphere relative to the unit one."""
    log_length = jnp.log(dot(x, x)) / 2
    return normal.logpdf(log_length, scale=spread) - x.shape[-1] * log_length


@transforms.biject_to.register(_Points)
def _to_points(support: _Points) -> _ToPoints:
    charts: dict[type, type[_ToPoints]] = {Hyperbolic: _Exponential, Angles: _Turns}
    return charts.get(type(support.space), _Direction)(support.space, support.tau)
