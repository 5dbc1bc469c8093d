"""A propagator that knows the space and the times for which it was fitted."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, on_host
from spherejax._core.user_warnings import warn
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import LocalModel

_SLACK = 1.005  # so that 0.333 counts as 1/3


@jax.tree_util.register_static
@dataclass(frozen=True)
class FitRange:
    """The space of a fit, and the shortest and longest of its times."""

    space: ConstantCurvature
    shortest: float
    longest: float

    def __str__(self) -> str:
        if self.shortest == self.longest:
            return f"at tau = {self.longest:g}"
        return f"for tau from {self.shortest:g} to {self.longest:g}"

    def outside(self, taus: Numbers) -> np.ndarray:
        """Those of the times that lie outside. A τ of 0 moves nothing, so it is left out."""
        taus = np.ravel(taus)
        return taus[(taus > 0) & ((taus * _SLACK < self.shortest) | (taus > self.longest * _SLACK))]

    def warn_if_elsewhere(self, space: Space | LocalModel, tau: Numbers = ()) -> None:
        """Warn of another space, or else of a concrete time outside the range."""
        if isinstance(space, LocalModel):
            self.warn("on a general surface", "leave it out")
        elif space != self.space:
            cure = "fit it there" if isinstance(space, ConstantCurvature) else "leave it out"
            self.warn(f"on {space}", cure)
        elif (known := on_host(tau)) is not None and (outside := self.outside(known)).size:
            self.warn(f"at tau = {outside[0]:g}", "fit it at that time too")

    def warn(self, use: str, cure: str) -> None:
        warn(
            f"the propagator was fitted on {self.space} {self}, and may be far off outside that "
            f"range, but it is used {use}: {cure}"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fitted:
    """The propagator of a fit.

    Public functions check the range and then pass on `formula` alone, so that fits at different
    times share their compiled code.
    """

    formula: Propagator
    range: FitRange
    # Whether the factor N(τ) was fitted too, as only the loss "unnormalized_kl" does.
    has_unit_mass: bool = field(default=False, metadata={"static": True})

    def __call__(self, theta: Numbers, tau: Numbers, space: Any) -> Array:
        value = self.formula(theta, tau, space)
        if isinstance(space, Space | LocalModel):
            self.range.warn_if_elsewhere(space, tau)
        return value
