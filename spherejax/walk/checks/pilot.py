"""A small, crude walk that measures how much changes within one step.

It goes where the real walkers will, so it finds the narrow well and the tight corner that no
formula for the whole space would. Its noise is fixed: the verdict does not depend on the key.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import parts
from spherejax._core.parts import Parts, per_walker
from spherejax._xla.platforms import quickly_compiled
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.base import Space
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Reactive, Region, probe
from spherejax.walk.physics import traps
from spherejax.walk.physics.clock import Clock
from spherejax.walk.physics.diffusion import draw_words_and_direction, gaussian_length
from spherejax.walk.physics.forces import Forces
from spherejax.walk.physics.noise import BRIDGE, HIT_TIME, Noise, uniform
from spherejax.walk.physics.walls import bounce_along

LANES = 256
_LARGEST = 1e4  # of a squared measure: far past any tolerance, and its square is in range
BARRIER = "barrier"  # the one measure that is a largest value, not a sum

Sums = dict[str, Array]


class Course(NamedTuple):
    """What the pilot walks through."""

    space: Space
    forces: Forces
    absorb: Region | None
    reflect: Region | None
    edge: Region | None  # the space's own boundary, where that reflects


class _Sight(NamedTuple):
    """All that is known at the places of a block. What does not act is None."""

    place: Place
    velocity: Parts | None
    speed: Any
    regions: dict[str, tuple[Array, Parts]]


@quickly_compiled
def survey(course: Course, tau: Array, n_steps: Array, starts: Array, block: Array) -> Sums:
    """The sum of each measure over one block of walkers and all their steps.

    Many short intervals would dilute a few long ones, so with several there is a second sum, which
    weighs each step by its τ².
    """
    clock, dtype = Clock.of(tau, n_steps), tau.dtype
    lanes = jnp.arange(LANES, dtype=jnp.uint32)
    key = jnp.array([0x243F6A88, 0x85A308D3], jnp.uint32)
    noise = Noise(key, (lanes, block + 0 * lanes), block, dtype)
    home = course.space._mover(jnp.sqrt(clock.taus.max())).place(starts.T)
    home = _look(course, course.space._mover(jnp.sqrt(clock.taus.max())), home, clock.starts[0])

    def step(index: Array, sight: _Sight, phase: Array) -> tuple[_Sight, Array, Sums]:
        tau, time = clock.tau(index), clock.time(index)
        mover, now = course.space._mover(jnp.sqrt(tau)), noise._replace(step=index)
        after = _look(course, mover, _move(course, mover, sight, now, tau), time + tau)
        spread = tau * jnp.sqrt(sight.speed * after.speed) + jnp.zeros(LANES, dtype)
        measures = _of_space(mover, sight, spread)
        if course.forces.act:
            more, phase = _of_forces(
                course.forces, mover, sight, after, now, time, tau, spread, phase
            )
            measures |= more
        for name in sight.regions:
            measures |= _of_region(course, name, mover, sight, after, tau, spread)
        for name in list(sight.regions)[1:] if course.absorb is not None else ():
            # A step that bounces off a wall facing the trap is not the bridge that is assumed.
            facing = -mover.inner(after.place, after.regions["absorb"][1], after.regions[name][1])
            measures[f"{name} gap"] = measures["absorb"] * measures[name] * jnp.maximum(facing, 0)
        taken = uniform(now.pair(BRIDGE).real) <= measures.get("absorb", 0)
        if isinstance(course.absorb, Reactive):
            step = mover, (sight.place, after.place), sight.regions["absorb"][0], tau, now
            place, _, taken = traps.meet(course.absorb, course.reflect, course.forces, *step)
            measures |= _of_rebounds(course.absorb, mover, after, measures, spread)
            after = _look(course, mover, place, time + tau)
        # A walker that is absorbed or lost starts again, so every lane stays useful.
        lost = ~jnp.isfinite(mover.points(after.place).sum(0) + sum(measures.values()))
        ended = lost | taken
        counts = ~lost & (sight.regions["absorb"][0] > 0 if "absorb" in sight.regions else True)
        measures = {name: jnp.where(counts, value, 0) for name, value in measures.items()}
        measures["steps"] = (counts & (tau > 0)).astype(dtype)
        after = after._replace(place=mover.afresh(after.place))
        return parts.chosen(ended, home, after), jnp.where(ended, 0, phase), measures

    def add_step(index: Array, state: Any) -> Any:
        sight, phase, measures = step(index, *state[:2])
        weights = ((clock.tau(index) / clock.taus.max()) ** powers)[:, None, None]
        return sight, phase, state[2] + weights * jnp.stack([measures[name] for name in names])

    zeros, powers = jnp.zeros(LANES, dtype), np.array([0, 2][: len(clock.taus)], dtype)
    step = jax.jit(scalarised(step, LANES))
    names = list(step.eval_shape(n_steps, home, zeros)[2])  # type: ignore[attr-defined]
    start = home, zeros, jnp.zeros((len(powers), len(names), LANES), dtype)
    end, _, sums = lax.fori_loop(jnp.uint32(0), n_steps * len(clock.taus), add_step, start)
    barrier = _barrier(course, course.space._mover(jnp.sqrt(clock.taus.max())), end.place)
    return dict(zip(names, sums.sum(2).T, strict=True)) | {BARRIER: barrier + 0 * powers}


def some_starts(x0: Any, count: int) -> Any:
    """Rows of the starts, drawn alike in every call."""
    starts = np.atleast_2d(x0)
    return starts[np.random.default_rng(0).integers(len(starts), size=count)]


def _move(course: Course, mover: Mover, sight: _Sight, noise: Noise, tau: Array) -> Place:
    """An Euler step, which needs no table."""
    words, components = draw_words_and_direction(noise, course.space.dim)
    length = gaussian_length(words.real, course.space.dim) * jnp.sqrt(tau * sight.speed)
    shift = parts.scaled(length, mover.tangent(sight.place, components))
    if sight.velocity is not None:
        # The first step puts the walkers out of step, so that a flow cannot land all in one place.
        share = jnp.where(noise.step == 0, uniform(noise.pair(HIT_TIME).imag), 1)
        shift = parts.combined(1, shift, share * tau, sight.velocity)
    direction, length = mover.polar(sight.place, shift)
    if course.space._is_ragged:  # where a wild drift would take minutes
        length = jnp.minimum(length, 64 * mover.scale)
    if course.reflect is None:
        return mover.advance(sight.place, direction, length)[0]
    return bounce_along(course.reflect, mover, sight.place, direction, length, course.absorb)


def _look(course: Course, mover: Mover, place: Place, time: Array) -> _Sight:
    forces, x = course.forces, mover.points(place)
    regions = {name: getattr(course, name) for name in ("absorb", "reflect", "edge")}
    return _Sight(
        place,
        forces.velocity(mover, place, time) if forces.act else None,
        forces.speed(mover, place) + jnp.zeros_like(x[0]),
        {n: probe(r, mover, mover.afresh(place)) for n, r in regions.items() if r is not None},
    )


def _barrier(course: Course, mover: Mover, place: Place) -> Array:
    """The highest ridge of the potential half way between two walkers: one of them crossed it."""
    if course.forces.potential is None:
        return jnp.zeros((), mover.scale.dtype)
    other = jax.tree.map(lambda a: jnp.roll(a, 1, -1), place)
    direction, length = mover.polar(place, mover.toward(place, other))
    middle = mover.advance(place, direction, length / 2)[0]
    here, between = (per_walker(course.forces.potential)(mover.points(p)) for p in (place, middle))
    return jnp.nan_to_num(between - jnp.maximum(here, jnp.roll(here, 1))).max()


def _with_square(name: str, square: Array) -> Sums:
    """⟨s⁴⟩/⟨s²⟩ is s² where s is large, however few walkers are there."""
    square = jnp.minimum(square, _LARGEST)
    return {name: square, f"{name}²": square**2}


def _of_space(mover: Mover, sight: _Sight, spread: Array) -> Sums:
    if mover.space._isotropic is not None:
        return _with_square("spread", spread**2)
    measures = {"bend": spread * _gaussian_curvature(mover, sight.place)}
    if (sharpness := mover.sharpness(sight.place)) is not None:
        measures |= _with_square("sharpness", (spread * sharpness) ** 2)
    return measures


def _gaussian_curvature(mover: Mover, place: Place) -> Any:
    """Its size, summed over the planes through one direction."""
    if (isotropic := mover.space._isotropic) is not None:
        return abs(isotropic.curvature) * (isotropic.dim - 1)
    return abs(mover.curvature(place)[0])


def _of_forces(
    forces: Forces,
    mover: Mover,
    before: _Sight,
    after: _Sight,
    noise: Noise,
    time: Array,
    tau: Array,
    spread: Array,
    phase: Array,
) -> tuple[Sums, Array]:
    assert before.velocity is not None and after.velocity is not None
    square, dim = (lambda v: mover.inner(after.place, v, v)), mover.space.dim
    early = after.velocity if forces.drift is None else forces.velocity(mover, after.place, time)
    change = parts.combined(1, early, -1, before.velocity)
    back = mover.toward(after.place, before.place)
    # The difference quotient of the velocity: τ·|∇²U|/2 for a potential, along the step.
    length = (square(back) + dim * spread) / 2 + jnp.finfo(tau.dtype).tiny
    growth = jnp.clip(square(after.velocity) / (square(early) + 1e-30), 1, 4)
    stiffness = tau**2 * square(change) * growth / length
    measures = _with_square("stiffness", stiffness)
    measures |= {"push": tau * square(after.velocity), "change": tau * square(change)}
    # What the steps miss of a flow adds up, unless the flow draws walkers together.
    driven = tau**2 * square(after.velocity)
    shrinking = jnp.clip(tau * mover.inner(after.place, change, back) / length, 0, 1)
    missed = jnp.minimum(stiffness, _LARGEST) ** 1.5 * driven / (driven + dim * spread + 1e-37)
    measures["phase"] = phase = phase * (1 - shrinking) + missed
    ends = mover.points(before.place), mover.points(after.place)
    if (potential := forces.potential) is not None:
        measures |= _with_square("jump", _jump(potential, *ends) ** 2)
    if (diffusivity := forces.diffusivity) is not None:
        measures |= _with_square("step", _jump(lambda x: jnp.log(diffusivity(x)), *ends) ** 2)
        measures |= _with_square("contrast", jnp.log(after.speed / before.speed) ** 4)
    if forces.drift is not None:
        # The second difference in time, about a random moment, so that no pulse or period hides.
        share = uniform(noise.pair(HIT_TIME).real)
        middle = forces.velocity(mover, after.place, time + share * tau)
        line = parts.combined(1 - share, early, share, after.velocity)
        measures["flutter"] = jnp.sqrt(tau * square(parts.combined(1, middle, -1, line)))
    return measures, phase


def _jump(function: Any, first: Array, second: Array) -> Array:
    """By how much the function jumps between two points, which no gradient would show."""
    both = per_walker(jax.value_and_grad(lambda x: function(x).astype(first.dtype)))

    def unexplained(ends: Any) -> Array:
        (x, value, slope), (y, later, other) = ends
        explained = jnp.sqrt(2 * (slope**2 + other**2).sum(0) * ((y - x) ** 2).sum(0))
        rounding = 16 * jnp.finfo(x.dtype).eps * abs(value)
        return jnp.maximum(abs(later - value) - explained - rounding, 0)

    def halve(_: int, ends: Any) -> Any:
        x = (ends[0][0] + ends[1][0]) / 2
        middle = x, *both(x)
        left, right = (ends[0], middle), (middle, ends[1])
        return parts.chosen(unexplained(left) > unexplained(right), left, right)

    # A slope that the step was too long for explains the change of a part that is short enough.
    ends = (first, *both(first)), (second, *both(second))
    rounds = jnp.where((unexplained(ends) > 0.01).any(), 12, 0)
    jump = unexplained(lax.fori_loop(0, rounds, halve, ends))
    return jnp.where(jump > 0.01, jump, 0)


def _of_rebounds(
    trap: Reactive, mover: Mover, after: _Sight, measures: Sums, spread: Array
) -> Sums:
    """Each is weighted by about the chance that a walker which touches is turned back."""
    rebounds = 1 / (1 + trap._rate_at(mover, after.place) * jnp.sqrt(spread) / after.speed)
    strain = jnp.sqrt(measures.get("stiffness", 0.0))
    return {
        "rebound turn": rebounds * (measures["absorb bend"] + measures["absorb warp"]),
        "rebound strain": rebounds * measures["absorb"] * strain,
        "rebound grade": rebounds * measures["absorb grade"],
        "rebound miss": rebounds * measures["absorb miss"],
    }


def _of_region(
    course: Course,
    name: str,
    mover: Mover,
    before: _Sight,
    after: _Sight,
    tau: Array,
    spread: Array,
) -> Sums:
    """Each measure is weighted by the chance that the step touched the boundary."""
    (first, early), (second, normal) = before.regions[name], after.regions[name]
    region, place = getattr(course, name), after.place
    spread = spread + jnp.finfo(tau.dtype).tiny
    signed = probe(region, mover, place)[0] if name == "absorb" else jnp.maximum(second, 0)
    touch = traps.chance_of_touching(jnp.maximum(first, 0), signed, spread)
    if name == "absorb" and course.reflect is not None:
        touch = traps.beside_walls(region, course.reflect, mover, (before.place, place), touch)
    early = mover.polar(place, mover.tangential(place, early))[0]
    turn = jnp.maximum(2 - 2 * mover.inner(place, early, normal), 0)
    measures = {"": jnp.ones_like(turn)}
    if name == "absorb":
        # A level function that is no distance, on the scale of a step, does not lead to its zeros.
        reach = jnp.minimum(abs(second), 3 * jnp.sqrt(spread))
        foot = mover.advance(mover.afresh(place), parts.scaled(-jnp.sign(second), normal), reach)[0]
        miss = abs(abs(probe(region, mover, foot)[0]) - (abs(second) - reach)) / jnp.sqrt(spread)
        measures |= {
            " turn": turn**2,
            " bend": turn,
            " warp": spread * _gaussian_curvature(mover, place),
            " miss": jnp.minimum(miss, 1),
            " grade": jnp.minimum(jnp.log(after.speed / before.speed) ** 2, 1),
        }
    else:
        # A mesh's edges are straight, and so a square corner or a strip reflects exactly.
        measures[" turn"] = jnp.sqrt(turn) * (turn < 1.5 if name == "edge" else 1)
        if after.velocity is not None:
            pressure = tau**2 * mover.inner(place, after.velocity, normal) ** 2 / spread
            measures[" pressure"] = jnp.minimum(pressure, _LARGEST)
    if name != "edge":
        # One step beyond the boundary, a region that is thick enough is a step deep.
        step = jnp.sqrt(spread)
        inside = mover.advance(
            mover.afresh(place),
            parts.scaled(-1, normal),
            jnp.clip(second, -2 * step, 2 * step) + step,
        )[0]
        shallow = jnp.clip(1 + probe(region, mover, inside)[0] / step, 0, 2)
        measures[" shallow"] = jnp.where(abs(second) < 2 * step, shallow, 0)
        measures[" near"] = abs(second) < 2 * step
    measures = {name + key: touch * value for key, value in measures.items()}
    if name == "absorb" and after.velocity is not None:
        # A flow can carry a walker through the trap, with both ends of its step well outside.
        sag = (
            tau * abs(mover.inner(place, after.velocity, parts.combined(1, normal, -1, early))) / 4
        )
        closest = jnp.maximum(jnp.minimum(first, second) - sag, 0)
        passed = traps.chance_of_touching(closest, closest, spread)
        driven = tau**2 * mover.inner(place, after.velocity, after.velocity)
        measures["sweep"] = (
            passed * jnp.minimum(sag / jnp.sqrt(spread), 1) * driven / (driven + spread)
        )
    return measures
