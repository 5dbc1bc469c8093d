"""How a block of walkers moves on each kind of space."""

import jax.numpy as jnp
from jax import Array

from spherejax.propagators import corrected, exact, gaussian
from spherejax.propagators._domain import Propagator, is_built_in
from spherejax.spaces.base import ConstantCurvature, Space
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.radial import LocalModel
from spherejax.walk.lengths import length_table, length_tables_by_curvature
from spherejax.walk.movers.base import Mover
from spherejax.walk.movers.constant import HyperbolicMover, SphereMover
from spherejax.walk.movers.implicit import ImplicitMover
from spherejax.walk.movers.mesh import MeshMover


def default_propagator(space: Space) -> Propagator:
    if isinstance(space, ConstantCurvature):
        return exact
    return gaussian if isinstance(space, Mesh) else corrected


def tabulate(space: ConstantCurvature | None, propagator: Propagator, tau: Array) -> Array:
    """The step lengths on a space of constant curvature, or with None on any surface."""
    if space is not None:
        return length_table(propagator, tau, space)
    if is_built_in(propagator, gaussian):  # a step in the tangent plane knows no curvature
        return length_table(propagator, tau, LocalModel(jnp.zeros_like(tau)))
    return length_tables_by_curvature(propagator, tau)


def mover_for(space: Space, propagator: Propagator, table: Array, tau: Array) -> Mover:
    """The mover that takes steps of duration τ with these lengths."""
    if isinstance(space, ConstantCurvature):
        return (SphereMover if space.curvature > 0 else HyperbolicMover)(space, table, tau)
    return (ImplicitMover if isinstance(space, ImplicitSurface) else MeshMover)(
        space,
        table,
        tau,
        feels_curvature=not is_built_in(propagator, gaussian),
        feels_slope=is_built_in(propagator, corrected),
    )
