"""The fluorescence anisotropy of a dye that is fixed in a tumbling rigid body."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from spherejax._core.checks import (
    Numbers,
    as_floats,
    common_shape,
    is_traced,
    nan_unless,
    on_host,
    require_non_negative,
    require_positive,
    require_scalar,
)
from spherejax._core.masks import Entries, each_entry
from spherejax._core.vectors import dot, unit
from spherejax.applications.curve import NORTH
from spherejax.applications.stepping import step_options
from spherejax.problem.body import BodyTensor, checked_tensor
from spherejax.spaces.base import Floats
from spherejax.spaces.rotations import Rotations
from spherejax.walk.run import Run
from spherejax.walk.simulate import simulate
from spherejax.walk.walker import Walker

_NAME = "rotational_diffusivity"
_SQUARINGS = 40


def _rank_two() -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the traceless symmetric tensors, and JᵢJⱼ as matrices in it."""
    axes = np.eye(3)
    shears = [np.outer(axes[i], axes[i - 1]) + np.outer(axes[i - 1], axes[i]) for i in range(3)]
    basis = np.array([*shears, np.diag([1, -1, 0]), np.diag([1, 1, -2]) / 3**0.5]) / 2**0.5
    turns = 2 * np.einsum("aij,njk,bki->nab", basis, np.cross(axes[:, None], axes), basis)
    return basis, -turns[:, None] @ turns


_BASIS, _GENERATOR = _rank_two()


class Body(NamedTuple):
    """Checked arguments, of one float type."""

    time: Floats
    diffusivity: Floats  # one number for a sphere, or else a tensor
    absorption: Floats
    emission: Floats

    @classmethod
    def of(
        cls, time: Numbers, diffusivity: Numbers, absorption: Numbers, emission: Numbers
    ) -> "Body":
        absorption = NORTH if absorption is None else absorption
        time, diffusivity, absorption, emission = as_floats(
            time=time,
            rotational_diffusivity=diffusivity,
            absorption=absorption,
            emission=absorption if emission is None else emission,
        )
        require_non_negative(time=time)
        if diffusivity.ndim:
            diffusivity = checked_tensor(_NAME, diffusivity)
        else:
            require_positive(rotational_diffusivity=diffusivity)
        for name, dipole in ("absorption", absorption), ("emission", emission):
            if dipole.shape[-1:] != (3,):
                raise ValueError(f"{name} must be a vector of 3, but its shape is {dipole.shape}")
            host = on_host(dipole)
            if host is not None and not (is_good := _is_direction(host)).all():
                raise ValueError(f"{name} must be finite and not zero, got {host[~is_good][0]}")
        common_shape(
            time=time.shape, absorption=absorption.shape[:-1], emission=emission.shape[:-1]
        )
        return cls(time, diffusivity, absorption, emission)


@jax.jit
def correlation(body: Body) -> Array:
    """⟨P₂⟩ of the angle between the absorption dipole at time 0 and the emission dipole later."""
    time, tensor, *dipoles = map(jnp.asarray, body)
    identity = np.eye(3, dtype=time.dtype)
    tensor = tensor if tensor.ndim else tensor * identity
    return each_entry(
        _correlation,
        Entries(time, time >= 0),
        Entries(tensor, jnp.isfinite(tensor).all() & (tensor[0, 0] > 0), identity),
        *(Entries(dipole, jnp.asarray(_is_direction(dipole)), NORTH) for dipole in dipoles),
    )


def simulate_correlation(key: Array, body: Body, n_walkers: int, n_steps: int | None) -> Run:
    """A run that observes `correlation`."""
    time, diffusivity, *dipoles = body
    require_scalar(time=time)
    for name, dipole in zip(("absorption", "emission"), dipoles, strict=True):
        if dipole.ndim > 1:
            raise ValueError(f"{name} must be one vector, but its shape is {dipole.shape}")
    # The walk gets factors near 1, whatever the unit of time.
    scale = diffusivity.trace() / 3 if diffusivity.ndim else diffusivity
    factors = diffusivity / scale if diffusivity.ndim else None
    tau = 2 * scale * time
    if is_traced(tau):
        tau = nan_unless(jnp.asarray(scale > 0), tau)
    tensor = None if factors is None else BodyTensor.of(_NAME, factors, factors.dtype)
    splitting = 0.0 if tensor is None else tensor.splitting_error(tau)
    return simulate(
        key,
        np.array([0, 0, 0, 1], time.dtype),
        **step_options(tau, n_steps, 500, lambda step, _: splitting * step**2),
        space=Rotations(),
        diffusivity=factors,
        n_walkers=n_walkers,
        observe=Partial(_alignment, *(_direction(jnp.asarray(dipole)) for dipole in dipoles)),
        keep="none",
        tolerance=math.inf,  # `step_options` has checked the steps
    )


def _is_direction(vector: Any) -> Floats:
    largest = abs(vector).max(-1)
    return (largest > 0) & (largest < math.inf)


def _direction(vector: Array) -> Array:
    """A unit vector. The square of a dipole moment in SI units would underflow in float32."""
    return unit(vector / lax.stop_gradient(abs(vector).max(-1, keepdims=True)))


def _product(a: Array, b: Array) -> Array:
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _correlation(time: Array, tensor: Array, absorption: Array, emission: Array) -> Array:
    """Woessner's rates are the eigenvalues of H = Σ Dᵢⱼ·JᵢJⱼ.

    Eigenvectors have no derivative at equal rates, so exp(−t·H) is found by scaling and squaring.
    """
    identity = np.eye(5, dtype=time.dtype)
    rates = (tensor[..., None, None] * _GENERATOR.astype(time.dtype)).sum((0, 1))
    # Taking out the slowest decay keeps the relative accuracy of the tail.
    slowest = jnp.linalg.eigvalsh(lax.stop_gradient(rates))[0]
    decays = jnp.minimum(slowest * time, 800)  # past which the result underflows
    small = decays[..., None, None] * 2.0**-_SQUARINGS * (identity - rates / slowest)
    # The loop holds the exponential minus 1, so that small terms are not rounded away.
    change = lax.fori_loop(
        0, _SQUARINGS, lambda _, x: 2 * x + _product(x, x), small + _product(small, small) / 2
    )
    first, second = (
        (v[..., None, :, None] * v[..., None, None, :] * _BASIS.astype(v.dtype)).sum((-2, -1))
        for v in map(_direction, (absorption, emission))
    )
    overlap = (first[..., None] * (identity + change) * second[..., None, :]).sum((-2, -1))
    return 1.5 * jnp.exp(-decays) * overlap


def _alignment(absorption: Array, emission: Array, walker: Walker) -> Array:
    return 1.5 * dot(absorption, Rotations()._apply(walker.x, emission)) ** 2 - 0.5
