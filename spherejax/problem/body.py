"""The diffusion tensor of a rigid body, in the body's own frame."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.checks import Numbers, as_floats, is_traced, nan_unless, require_positive
from spherejax._core.tangents import without_derivative
from spherejax.spaces.base import Floats

_ASYMMETRY = 1e-4  # relative, which a tensor that was rounded or printed may have
_NO_DERIVATIVE = (
    "a walk has no derivative in a diffusivity tensor, since its steps follow the tensor's axes: "
    "differentiate the closed form, sj.applications.anisotropy"
)


class BodyTensor(NamedTuple):
    factors: Floats  # the eigenvalues, rising
    axes: Floats  # a column for each

    @classmethod
    def of(cls, name: str, value: Numbers, dtype: DTypeLike) -> "BodyTensor":
        """From three factors about the body's axes, or a 3 × 3 tensor."""
        tensor = checked_tensor(name, value)
        if is_traced(tensor):
            factors, axes = jnp.linalg.eigh(
                without_derivative(_NO_DERIVATIVE, tensor.astype(dtype))
            )
            return cls(factors, axes)
        factors, axes = np.linalg.eigh(np.asarray(tensor, float))
        # A symmetric top stays one after rounding, so that a single step is exact for it.
        if factors[1] - factors[0] < 8 * np.finfo(tensor.dtype).eps * factors[2]:
            factors[1] = factors[0]
        return cls(factors.astype(dtype), axes.astype(dtype))

    @property
    def excess(self) -> Floats:
        """What the two faster axes add to isotropic diffusion at the slowest rate."""
        return self.factors[1:] - self.factors[0]

    def times(self, vectors: Floats, power: float = 1) -> Array:
        """A power of the tensor, applied to a (3, walkers) array."""
        matrix = (self.axes[:, None] * self.axes * self.factors**power).sum(-1)
        return (jnp.asarray(matrix)[..., None] * vectors).sum(1)

    def splitting_error(self, tau: Floats) -> Floats:
        """The relative error of the correlations of rank 2 after τ, over the square of a step's τ.

        It comes from the commutators of the two turns. The factor is fitted, with a margin.
        The correlations of rank 1 have none.
        """
        (middle, fastest), xp = self.excess, jnp if is_traced(self, tau) else np
        duration = xp.minimum(tau, 2 / (3 * self.factors[0] + middle))
        return 0.3 * middle * fastest * (middle + fastest / 2) * duration


def checked_tensor(name: str, value: Numbers) -> Floats:
    """A symmetric, positive definite 3 × 3 array. One that is traced and invalid becomes NaN."""
    (given,) = as_floats(**{name: value})
    if given.shape not in ((3,), (3, 3)):
        raise ValueError(
            f"{name} of a rigid body must be three factors or a 3 × 3 tensor, "
            f"but its shape is {given.shape}"
        )
    if given.ndim == 1:
        require_positive(**{name: given})
    xp = jnp if is_traced(given) else np
    tensor = xp.diag(given) if given.ndim == 1 else xp.asarray(given)
    symmetric = (tensor + tensor.T) / 2
    is_symmetric = abs(tensor - symmetric).max() <= _ASYMMETRY * abs(tensor).max()
    if xp is jnp:
        least = jnp.linalg.eigvalsh(jax.lax.stop_gradient(symmetric))[0]
        return nan_unless(is_symmetric & (least > 0), symmetric)
    if not (np.isfinite(tensor).all() and is_symmetric):
        raise ValueError(f"{name} must be a finite, symmetric tensor, got {tensor.tolist()}")
    if (least := np.linalg.eigvalsh(np.asarray(symmetric, float))[0]) <= 0:
        raise ValueError(f"{name} must be positive definite, but it has the eigenvalue {least:.3g}")
    return symmetric
