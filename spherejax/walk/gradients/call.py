"""One differentiated call: which of its inputs vary, and which of its functions jump."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from spherejax._core.components import Tree
from spherejax._core.dependence import Dependence
from spherejax._core.tangents import warned_when_used
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.regions import Reactive
from spherejax.walk.execution.fixed_loop import Plan
from spherejax.walk.gradients.bisection import Bisecting
from spherejax.walk.gradients.flags import Flag, either
from spherejax.walk.gradients.jumps import (
    PerFunction,
    Varied,
    dependences,
    readers_of_carry,
)
from spherejax.walk.gradients.passes import SURVEYORS, Inputs, survey
from spherejax.walk.gradients.scores import has_sharp_edge


class Jumps(NamedTuple):
    along_paths: PerFunction[Flag]
    moved: PerFunction[Flag]  # by a number that is differentiated, other than through the path


class Setup(NamedTuple):
    """What was known of a walk before its loop."""

    has_built_in_propagator: bool  # those are known to be smooth
    check_steps: Callable[..., Any]  # it adds to tangents a warning of too few steps


@dataclass(frozen=True)
class Call:
    plan: Plan
    inputs: Inputs
    tangents: Inputs
    setup: Setup

    @cached_property
    def _varied(self) -> Any:
        """The structure of the inputs, with True for each that is differentiated."""
        return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), self.tangents)

    @property
    def directions(self) -> list[Array]:
        """The tangents of the inputs that are differentiated."""
        return [t for t in jax.tree.leaves(self.tangents) if not isinstance(t, SymbolicZero)]

    @property
    def has_smooth_paths(self) -> bool:
        return self.inputs.stepper.scheme.is_differentiable

    @property
    def can_stretch(self) -> bool:
        """Whether there is a force or a varying curvature, by which nearby paths can part."""
        problem = self.inputs.stepper.scheme.problem
        return bool(problem.forces.given) or not isinstance(problem.space, Geodesic)

    @property
    def varies_paths(self) -> bool:
        stepper = self._varied.stepper
        return _any(stepper.scheme, stepper.clock, self._varied.start)

    @property
    def varies_space(self) -> bool:
        return _any(self._varied.stepper.scheme.problem.space)

    @property
    def varies_regions(self) -> bool:
        _, _, trap, wall, *_ = self._varied.stepper.scheme.problem
        return _any(trap.region if isinstance(trap, Reactive) else trap, wall)

    @cached_property
    def has_sharp_steps(self) -> Flag:
        if self.setup.has_built_in_propagator:
            return False
        stepper, start = lax.stop_gradient((self.inputs.stepper, self.inputs.start))
        scheme, x0 = stepper.scheme, jnp.atleast_2d(start)[0]
        return has_sharp_edge(scheme.random_move, scheme.geometry, x0, stepper.clock.longest)

    def change_of(self, function: Callable[[Inputs], Any]) -> Any:
        """The tangent of a function of the inputs. Those that do not vary cost nothing."""
        leaves, structure = jax.tree.flatten(self.inputs)
        places = [i for i, varies in enumerate(jax.tree.leaves(self._varied)) if varies]

        def of_varied(*values: Array) -> Any:
            given = dict(zip(places, values, strict=True))
            merged = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, merged))

        return jax.jvp(of_varied, [leaves[i] for i in places], self.directions)[1]

    @cached_property
    def jumps(self) -> Jumps:
        stepper, observe, varied = *self.inputs[:2], self._varied
        numbers = Varied(
            x0=varied.start,
            time=_any(varied.stepper.clock),
            forces=varied.stepper.scheme.problem.forces,
            carry=varied.stepper.carry,
            observe=varied.observe,
            decay=varied.stepper.scheme.problem.decay,
        )
        along = dependences(stepper, observe, Varied(position=self.has_smooth_paths))
        moved = dependences(stepper, observe, numbers)

        # A function that changes only by jumps needs no test, but what moves a jump always does.
        def is_doubtful(along: Dependence, moved: Dependence) -> bool:
            return along == Dependence.SLOPE | Dependence.JUMP or Dependence.JUMP in moved

        doubtful = jax.tree.map(is_doubtful, along, moved)
        found, in_time = doubtful, False
        if _any(doubtful):
            n_walkers = max(self.plan.layout.n_walkers, SURVEYORS)
            shares = survey(
                self.plan, self.inputs, partial(Bisecting, doubtful=doubtful), n_walkers
            )
            found, in_time = jax.tree.map(lambda share: (share > 0).any(0), shares)

        def if_found(kind: Dependence, seen: Flag) -> Flag:
            return Dependence.JUMP in kind and seen

        def unless_certain(kind: Dependence, seen: Flag) -> Flag:
            return kind == Dependence.JUMP or if_found(kind, seen)

        anywhere = found._replace(forces=either(found.forces, in_time))
        return Jumps(
            jax.tree.map(unless_certain, along, found), jax.tree.map(if_found, moved, anywhere)
        )

    def warned(self, tangents: Tree, flag: Flag, message: str, eager: bool = True) -> Tree:
        return warned_when_used(tangents, self.directions, flag, message, eager)

    def for_each_leaf(self, flags: PerFunction[Flag]) -> list[Flag]:
        """Whether a flagged function has a part in each observed leaf."""
        stepper, observe, *_ = self.inputs
        assert observe is not None
        found = [either(flags.forces, flags.decay, own) for own in flags.observed]
        for index, flag in enumerate(flags.carry):
            if flag is not False:
                readers = zip(found, readers_of_carry(stepper, observe, index), strict=True)
                found = [either(known, reads and flag) for known, reads in readers]
        return found


def _any(*trees: Any) -> bool:
    return any(jax.tree.leaves(trees))
