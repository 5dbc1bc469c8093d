"""Gradients by likelihood ratios alone, for walks and observables that jump.

No path depends on the parameters. Each step adds the change in the log of its probability to the
walker's weight. That serves traps, walls, meshes and indicators alike, with weak order 2 wherever
the walk has it. `removal.py` adds the part of decay.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.components import Components
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import signed_distance
from spherejax.walk.gradients.removal import Life, Removal
from spherejax.walk.gradients.scores import scores
from spherejax.walk.gradients.weighted import Baseline, Weighted, change_of
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.bridge import Segment
from spherejax.walk.steppers.decay import rests_at_start
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise, Stream, random_direction, uniform
from spherejax.walk.steppers.traps import Contact
from spherejax.walk.walker import Walker

_NEAR = 3  # in units of √τ, the distance within which a move may meet a wall
_PROBE = 0.25  # the length over which a divergence is measured, in units of √τ


class _Move(NamedTuple):
    """One random move. Only `tau` has derivatives."""

    start: Position
    direction: Components
    end: Position
    heading: Components  # the direction at the end
    decay: Array
    tau: Array


class _Binding(NamedTuple):
    """A walker as it would be had it bound at one of its touches of a reactive wall.

    A higher rate moves weight from each walker that was turned back to one that bound there. The
    walkers that did bind cannot stand for those, since at a low rate there are few or none. So one
    touch is kept, chosen in proportion to its depth, and it stands for all.
    """

    walkers: Walkers
    hazard: Array  # of that touch, per unit of depth
    depth: Array  # of all the touches together


class _Deferred(NamedTuple):
    """Near a wall, the push of a step's second half is charged to the start of the next step.

    A bounce off a curved wall focuses paths, which the scores leave out. That matters at the end
    of a move, where the density has a slope at the wall, and not at its start.
    """

    push: Components
    log_weight: Array  # what a record uses in its place, since it comes before the next step


class _Extra(NamedTuple):
    settled: Array  # the part of the log weight that stays
    deferred: _Deferred | None
    binding: _Binding | None
    removal: Removal | None

    @property
    def log_weight(self) -> Array:
        return self.settled if self.deferred is None else self.settled + self.deferred.log_weight


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LikelihoodRatio(Weighted):
    """Its own scheme and clock move the walkers, and have no derivatives. Those of `varied` do."""

    varied: FixedSteps
    to_edges: Array | None  # from `Geometry.distances_to_edges`

    @classmethod
    def of(cls, stepper: FixedSteps, baseline: Baseline) -> "LikelihoodRatio":
        scheme, clock = lax.stop_gradient((stepper.scheme, stepper.clock))
        to_edges = scheme.geometry.distances_to_edges(2 * _NEAR * scheme.geometry.scale)
        # A density cannot follow a surface that moves. The rule warns if that is asked for.
        problem = stepper.scheme.problem._replace(space=scheme.problem.space)
        varied = FixedSteps(replace(stepper.scheme, problem=problem), stepper.clock, None)
        return cls(scheme, clock, stepper.carry, baseline, varied, to_edges)

    def init(self, x0: Array, noise: Noise) -> Walkers:
        geometry, motion = self.scheme.geometry, self.scheme.init(lax.stop_gradient(x0), noise)
        offset = components.broadcast(geometry.split(change_of(x0)), noise.n_walkers)
        offset = geometry.to_tangent(motion.position, offset)
        walkers = self.started(motion, geometry.nudged(motion.position, offset), noise)
        zero, trap = jnp.zeros_like(motion.distance), self.scheme.trap
        binding = _Binding(walkers, zero, zero) if trap is not None and trap.reflects else None
        problem = self.scheme.problem
        has_walls = problem.reflect is not None or self.to_edges is not None
        deferred = _Deferred(jax.tree.map(jnp.zeros_like, offset), zero)
        deferred_if_needed = deferred if has_walls and problem.forces.given else None
        removal = None if problem.decay is None else Removal.at_start(walkers)
        return walkers._replace(extra=_Extra(zero, deferred_if_needed, binding, removal))

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        scheme, (settled, owed, binding, removal) = self.scheme, state.extra
        resting = self.timed(state, noise)
        before = resting if scheme.trap is None else _out_of_traps(resting)
        # A step that decay cuts short keeps its share, so its duration changes with the clock.
        share = scheme.share_to_walk(before, noise, size)
        span, tau = share * size, share * self.varied.clock.tau(noise.step)
        geometry, state = scheme.geometry_for(span), state._replace(extra=None)
        offset = jnp.where(before.time == 0, change_of(state.x0), 0)
        shift = geometry.to_tangent(before.position, geometry.split(offset))

        end, gain, deferred = self._move(geometry, before, noise, tau, shift, owed)
        arrived, contact = scheme.arrival(before, end, noise, span)
        touch = None
        if scheme.problem.decay_varies:
            touch = scheme.share_at_trap(before, arrived, noise, size)
        after = scheme.decayed(before, arrived, noise, size, touch)
        if contact is not None:
            trap = self.varied.scheme.trap
            assert trap is not None
            _, normal = signed_distance(scheme.problem.absorb, geometry, before.position)
            distance = before.distance + geometry.inner(before.position, shift, normal)
            segment = Segment(before.position, end, distance, jnp.where(size > 0, tau, 1))
            log_chance, hazard = trap.likelihood(geometry, segment, contact)
            if touch is not None:  # when a walker is absorbed decides whether it decays first
                log_density = trap.likelihood_of_share(geometry, segment, touch, noise)
                log_chance += jnp.where(contact.absorbed, log_density, 0)
            gain += jnp.where(size > 0, log_chance, 0)
            if binding is not None:
                binding = self._with_touch(binding, state, before, contact, hazard, noise)
        if removal is not None and after.ending is not None:
            removed, lived = after.ending
            lived = lived if touch is None else jnp.where(removed, lived, touch)
            life = Life(before, arrived, lived, shift)
            removal = removal.after_step(self, self.varied, state, life, noise)
            if owed is not None and deferred is not None:
                # No step follows a removal, so the place of rest is weighed as it is for a record.
                at_start = scheme.problem.decay_varies & rests_at_start(lived, ~arrived.alive)
                due = jnp.where(at_start, owed.log_weight, deferred.log_weight)
                gain += jnp.where(removed, due, 0)
                deferred = deferred._replace(log_weight=jnp.where(removed, 0, deferred.log_weight))
        settled += jnp.where(before.alive, change_of(gain), 0)
        walkers = self.carried(state, scheme.unless_absorbed(before, after, resting), noise)
        return walkers._replace(extra=_Extra(settled, deferred, binding, removal))

    def alternatives(self, walkers: Walkers, noise: Noise) -> list[tuple[Walkers, Array]]:
        (*_, binding, removal), walkers = walkers.extra, walkers._replace(extra=None)
        others = [] if removal is None else removal.alternatives(walkers, noise)
        if binding is None:
            return others
        bound = components.select(binding.depth > 0, binding.walkers, walkers)
        return [(bound, binding.depth * change_of(binding.hazard)), *others]

    def seen_by_user(self, walkers: Walkers, noise: Noise) -> Walker:
        """The start and the time do vary, and so does a position while it is still the start."""
        batch, offset = super().seen_by_user(walkers, noise), change_of(walkers.x0)
        earlier = self.clock.time(jnp.maximum(noise.step, 1) - 1)
        never_left = self.scheme.problem.decay_varies and self._rests_at_x0(walkers.motion)
        return replace(
            batch,
            x=batch.x + jnp.where((batch.time == 0) | never_left, offset, 0),
            previous=batch.previous + jnp.where((earlier == 0) | never_left, offset, 0),
            time=batch.time + change_of(self.varied.clock.time(noise.step)),
        )

    def _rests_at_x0(self, motion: State) -> Array:
        """Whether a walker was removed at the start of its first step."""
        assert motion.ending is not None
        same = jax.tree.leaves(jax.tree.map(jnp.equal, motion.position, motion.previous))
        is_first = self.clock.time(motion.hit_step) == 0
        return motion.ending.removed & is_first & jnp.vstack(same).all(0)

    def _move(
        self,
        geometry: Geometry,
        before: State,
        noise: Noise,
        tau: Array,
        shift: Components,
        deferred: _Deferred | None,
    ) -> tuple[Position, Array, _Deferred | None]:
        """The end of a step, and the change in its log density when its start moves by `shift`."""
        scheme, varied, moves, terms = self.scheme, self.varied.scheme, [], []

        def recorded(geometry: Geometry, start: Position, noise: Noise, tau: Array) -> Position:
            direction, length = scheme.random_move.draw(
                geometry, start, noise, lax.stop_gradient(tau)
            )
            end, heading = scheme.follow_with_heading(geometry, start, direction, length)
            decay, log_density = scores(varied.random_move, geometry, start, noise, tau)
            moves.append(_Move(start, direction, end, heading, decay, tau))
            terms.append(log_density)
            return end

        def diffuse(geometry: Geometry, start: Position, noise: Noise, _: Array) -> Position:
            return varied.diffuse(recorded, geometry, start, noise, tau)

        end = scheme.between_drifts(
            diffuse, before.position, noise, before.time, lax.stop_gradient(tau)
        )
        first, last = moves[0], moves[-1]
        if varied.problem.forces.given:
            # A change in the first half of the drift moves the start of the random move. One in
            # the second half is the same as moving its end, which also compresses the density.
            time, carried = self.varied.clock.time(noise.step), shift
            if deferred is not None:
                # Two halves of the drift deform the deferred push, and only one deforms the start.
                carried = components.combined(1, shift, 2, deferred.push)
                shift = components.combined(1, shift, 1, deferred.push)
            early = self._push(geometry, geometry.nudged(first.start, carried), time + tau / 4, tau)
            shift = components.combined(1, shift, 1, early)
            late, moved = self._moved_end(geometry, last, noise, time + 3 * tau / 4, tau)
            if deferred is not None:
                waits = self._is_near_wall_alone(geometry, before, last)
                deferred = jax.tree.map(lambda a: jnp.where(waits, a, 0), _Deferred(late, moved))
                moved -= deferred.log_weight
            terms.append(moved)
        terms.append(first.decay * geometry.inner(first.start, shift, first.direction))
        return end, sum(terms[1:], terms[0]), deferred

    def _is_near_wall_alone(self, geometry: Geometry, before: State, move: _Move) -> Array:
        """Near a trap a push cannot be deferred, since it also decides who is absorbed."""
        problem, reach = self.scheme.problem, _NEAR * jnp.sqrt(lax.stop_gradient(move.tau))
        is_near = jnp.zeros_like(before.alive)
        if problem.reflect is not None:
            is_near |= signed_distance(problem.reflect, geometry, move.start)[0] < reach
        if self.to_edges is not None:
            is_near |= geometry.distance_to_edge(move.start, self.to_edges) < reach
        if problem.absorb is not None:
            is_near &= before.distance > reach * self.scheme.random_moves
        return is_near & before.alive

    def _push(self, geometry: Geometry, position: Position, time: Array, tau: Array) -> Components:
        """The change in how far the drift carries a walker in half a step."""
        velocity = self.varied.scheme.problem.forces.velocity(geometry, position, time)
        return jax.tree.map(change_of, components.scaled(tau / 2, velocity))

    def _moved_end(
        self, geometry: Geometry, move: _Move, noise: Noise, time: Array, tau: Array
    ) -> tuple[Components, Array]:
        """The push at the end of a random move, and the change that it makes in the log density.

        The divergence of the push is a difference along a short geodesic in a random direction.
        Unlike a derivative, that also counts what piles up at a wall or a mesh's edge.
        """
        dim, push = geometry.space.dim, self._push(geometry, move.end, time, tau)
        direction = geometry.from_frame(move.end, random_direction(noise.for_gradients(), dim)[1])
        length = jnp.broadcast_to(_PROBE * jnp.sqrt(lax.stop_gradient(move.tau)), move.decay.shape)
        near, heading = self.scheme.follow_with_heading(geometry, move.end, direction, length)
        growth = geometry.inner(near, self._push(geometry, near, time, tau), heading)
        growth -= geometry.inner(move.end, push, direction)
        divergence = dim * growth / jnp.where(length > 0, length, 1)
        return push, move.decay * geometry.inner(move.end, push, move.heading) - divergence

    def _with_touch(
        self,
        binding: _Binding,
        state: Walkers,
        before: State,
        contact: Contact,
        hazard: Array,
        noise: Noise,
    ) -> _Binding:
        depth = jnp.where(before.alive & ~contact.absorbed, contact.depth, 0)
        total = binding.depth + depth
        variate = uniform(random_direction(noise.for_gradients(), 1)[0])
        is_kept = (depth > 0) & (variate * total <= depth)
        # Decay may come before that binding, whose moment in the step is taken to be uniform.
        moment = uniform(noise.for_gradients().pair(Stream.HIT_TIME)[0])
        absorbed, size = (
            before.absorbed_at(contact.proposal, noise.step),
            self.clock.tau(noise.step),
        )
        bound = self.carried(
            state, self.scheme.decayed(before, absorbed, noise, size, moment), noise
        )
        touch = _Binding(bound, hazard / jnp.where(is_kept, depth, 1), total)
        return components.select(is_kept, touch, binding._replace(depth=total))


def _out_of_traps(state: State) -> State:
    """Put the absorbed walkers where another once walked, since a force may be NaN inside a trap.

    Their steps are discarded, but a NaN in one would still reach the gradient.
    """
    outside = components.select(state.alive, state.position, state.previous)
    furthest = state.distance.argmax()
    spare = jax.tree.map(lambda leaf: leaf[..., furthest, None], (outside, state.distance))
    position, distance = components.select(state.alive, (state.position, state.distance), spare)
    return state._replace(position=position, distance=distance)
