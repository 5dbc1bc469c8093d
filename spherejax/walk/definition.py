"""A walk before its steps are chosen: the problem, the law of a step, the starts and the times."""

from typing import NamedTuple

import numpy as np

from spherejax._core.carried import readers_in
from spherejax._core.checks import Numbers, as_floats, is_traced
from spherejax.problem.forces import Drift, Potential, ScalarField
from spherejax.problem.problem import Problem
from spherejax.problem.times import check_times
from spherejax.propagators.domain import Propagator
from spherejax.propagators.fitted import FitRange, Fitted
from spherejax.spaces.base import Floats, Space, require_space
from spherejax.walk.steppers.carried import own_state
from spherejax.walk.steppers.laws import StepLaw, step_law


class Walk(NamedTuple):
    problem: Problem
    law: StepLaw
    x0: Floats  # one point, or a row for each walker
    tau: Floats  # the total time, or the ends of the intervals
    fit: FitRange | None = None  # if the propagator was fitted on this space

    @classmethod
    def of(
        cls,
        x0: Numbers,
        tau: Numbers,
        space: Space,
        propagator: Propagator | None = None,
        potential: Potential | None = None,
        drift: Drift | None = None,
        diffusivity: ScalarField | Numbers = None,
        absorb: object = None,
        reflect: object = None,
        decay: ScalarField | Numbers = None,
        carry: object = None,
    ) -> "Walk":
        """Check a user's arguments."""
        require_space(space)
        x0, tau = as_floats(x0=space._widened(x0), tau=tau)
        space = space._ready(tau.dtype)
        space._check_points("x0", x0)
        if x0.size == 0:
            raise ValueError(f"x0 must hold at least one point, but its shape is {x0.shape}")
        check_times(tau)
        forces, own = (potential, drift, diffusivity), own_state(carry, space, tau.dtype)
        problem = Problem.of(space, tau.dtype, *forces, absorb, reflect, decay, own)
        problem = problem.with_indexed_caps(tau.dtype)
        rows = x0.reshape(-1, space._width) if x0.ndim > 2 else x0
        fit = propagator.range if isinstance(propagator, Fitted) else None
        fit = fit if fit and fit.space == space else None
        return cls(problem, step_law(space, propagator, tau.dtype), rows, tau, fit)

    @property
    def space(self) -> Space:
        return self.problem.space

    @property
    def dtype(self) -> np.dtype:
        return self.tau.dtype

    @property
    def is_exact(self) -> bool:
        """Whether one step will do."""
        return self.problem.is_free and self.law.is_exact and not self.has_split_turns

    @property
    def has_split_turns(self) -> bool:
        """Whether a rigid body turns about two axes besides its isotropic diffusion."""
        tensor = self.problem.forces.tensor
        return tensor is not None and (is_traced(tensor) or bool(tensor.excess[0]))

    @property
    def spans(self) -> np.ndarray:
        """The lengths of the intervals. The times must not be traced."""
        return np.diff(np.ravel(self.tau), prepend=np.zeros(1, self.dtype))

    def without_passive_carry(self) -> "Walk":
        """A user's carry that nothing reads has no bearing on the motion, or on its steps."""
        own, problem = self.problem.carry, self.problem
        is_passive = own is not None and not (own.is_built_in or problem.carry_acts)
        return self._replace(problem=problem._replace(carry=None)) if is_passive else self

    def check_starts(self) -> None:
        """Refuse what the starts alone show to be impossible. Nothing may be traced."""
        limit, past_limit = self.space._point_limit(self.x0)
        if self.problem.is_free and (self.space.dim - 1) / 2 * float(np.max(self.tau)) > limit:
            raise ValueError(f"tau is too large: walkers would end {past_limit}")
        self.problem.check_starts(self.x0)


def raise_if_lost(lost: Floats | bool, problem: Problem, x: Floats) -> None:
    """If a walker is known to have become NaN, name what can cause that for floats like `x`."""
    if is_traced(lost) or not lost:
        return
    cause = "potential, drift, a region or the surface's function gave NaN or infinity on its path"
    if problem.forces.diffusivity is not None:
        cause = f"diffusivity must be positive and finite wherever it goes. If it is, {cause}"
    if problem.decay is not None:
        cause = f"decay must be finite and not negative wherever it goes. If it is, {cause}"
    if problem.has_heading:
        cause = f"the start of a heading must have a tangent part. If it has, {cause}"
    if readers_in(problem.absorb):
        cause = f"the rate of a Reactive must be 0 or more in every state. If it is, {cause}"
    if own := problem.space._why_lost(x):
        cause = f"{own}. If not, {cause}"
    raise ValueError(f"a walker was lost: {cause}")
