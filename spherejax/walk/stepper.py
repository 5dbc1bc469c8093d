"""`Stepper`: the step of `simulate`, for a loop of the user's own."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial, wraps
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import components
from spherejax._core.checks import Numbers, as_floats, as_key, is_traced, on_host, require
from spherejax._core.functions import like, stamped
from spherejax._core.masks import Entries, masked
from spherejax._core.public_api import is_explicit, public_api, public_walk
from spherejax._core.random_words import cipher_key
from spherejax._xla.scalarise import scalarised
from spherejax._xla.settings import Function, with_own_settings
from spherejax.problem.forces import Drift, ScalarField
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import as_region
from spherejax.spaces.sphere import Sphere
from spherejax.walk.definition import raise_if_lost
from spherejax.walk.steppers.base import NEVER, State, TimeStepper, refusing_gradients
from spherejax.walk.steppers.euler import Euler
from spherejax.walk.steppers.laws import StepLaw, step_law
from spherejax.walk.steppers.moves import RandomMove
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.splitting import Splitting

_SPHERE = Sphere(2)
_ARGUMENTS = "space", "potential", "drift", "diffusivity", "absorb", "reflect"


class StepperState(NamedTuple):
    """Walkers between two steps. Every array has their leading axes."""

    x: Array
    time: Array
    alive: Array
    faces: Array | None = None
    barycentric: Array | None = None


def _public(method: Function) -> Function:
    """Keep walkers sharded over a device mesh, unless a user's function closes over an array on it.

    Such an array is no argument, so it cannot follow the others onto automatic axes.
    """
    sharded, replicated = public_api(method), public_walk(method)

    @wraps(method)
    def call(self: "Stepper", *arguments: Any, **keywords: Any) -> Any:
        return (replicated if self._closes_over_mesh else sharded)(self, *arguments, **keywords)

    return cast(Function, call)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Stepper:
    """One step of `simulate`, for a loop that you write. It works under jit, scan, vmap and grad.

    Use it for what `simulate` cannot do, such as forces between walkers, or a network that sees
    all of them at once. Nothing checks that your steps are short enough: see `choose_steps`.

    Args:
        space, potential, drift, diffusivity, absorb, reflect: as for `simulate`.

    >>> import jax, numpy as np, spherejax as sj
    >>> stepper = sj.Stepper(potential=lambda x: -3 * x[2])
    >>> state = stepper.init(np.tile([0.0, 0.0, 1.0], (100_000, 1)))
    >>> keys = jax.random.split(jax.random.key(0), 40)
    >>> state, _ = jax.lax.scan(lambda now, key: (stepper.step(key, now, 0.1), None), state, keys)
    >>> print(f"{state.x[:, 2].mean():.2f}")  # coth 3 − 1/3
    0.67
    """

    space: Space = _SPHERE
    _: KW_ONLY
    potential: ScalarField | None = None
    drift: Drift | None = None
    diffusivity: ScalarField | None = None
    absorb: Any = None
    reflect: Any = None
    _closes_over_mesh: bool = field(default=False, init=False, repr=False)

    @with_own_settings
    def __post_init__(self) -> None:
        """Check the arguments, and make each a pytree, so that a stepper can be passed to jit."""
        dtype = jnp.result_type(float)
        read = jax.tree.leaves(self._problem(dtype))
        point = like(dtype, self.space._width)
        examples = {"potential": [point], "drift": [point, like(dtype)], "diffusivity": [point]}
        for name in *examples, "absorb", "reflect":
            if (value := getattr(self, name)) is not None:
                is_force = name in examples
                ready = (
                    stamped(name, value, *examples[name]) if is_force else as_region(name, value)
                )
                object.__setattr__(self, name, ready)
        own = {*map(id, jax.tree.leaves(self))}
        closes_over_mesh = any(is_explicit(leaf) and id(leaf) not in own for leaf in read)
        object.__setattr__(self, "_closes_over_mesh", closes_over_mesh)

    def tree_flatten(self) -> tuple[list[Any], bool]:
        return [getattr(self, name) for name in _ARGUMENTS], self._closes_over_mesh

    @classmethod
    def tree_unflatten(cls, closes_over_mesh: bool, values: list[Any]) -> "Stepper":
        stepper = object.__new__(cls)
        vars(stepper).update(
            zip(_ARGUMENTS, values, strict=True), _closes_over_mesh=closes_over_mesh
        )
        return stepper

    @_public
    def init(self, x0: Numbers) -> StepperState:
        """The state at time 0: a named tuple of `x`, `time` and `alive`, for each walker.

        An absorbed walker is not `alive`. It rests where it touched, and its `time` is when it
        did. On a mesh the state also has `faces` and `barycentric`.

        Args:
            x0: a point for each walker, with any leading axes.

        >>> import spherejax as sj
        >>> state = sj.Stepper(absorb=sj.Cap([0, 0, 1], 0.1)).init([[0, 0, 1], [1, 0, 0]])
        >>> print(state.time, state.alive)
        [0. 0.] [False  True]
        """
        (x0,) = as_floats(x0=self.space._widened(x0))
        problem = self._problem(x0.dtype)
        problem.space._check_points("x0", x0)
        if not is_traced(problem) and (starts := on_host(x0)) is not None:
            with jax.core.eval_context():
                problem.check_starts(starts)
        return _init(problem, x0)

    @_public
    def step(
        self, key: Array, state: StepperState, tau: Numbers, velocity: Numbers | None = None
    ) -> StepperState:
        """Move every living walker for the time `tau`.

        A free step at constant curvature is exact for any τ. Forces are followed to weak order 2,
        and a `velocity` that depends on the state to order 1, since it is fixed during the step.

        Args:
            key: one JAX key for all the walkers. Use a new one for each step.
            state: from `init` or from the last step.
            tau: the duration, 2·D·t/R²: one number, or one for each walker.
            velocity: a tangent vector for each walker, per unit τ, which is added to the drift.

        >>> import jax, spherejax as sj
        >>> stepper = sj.Stepper(sj.Angles(1))
        >>> state = stepper.step(jax.random.key(0), stepper.init([0.0]), 1e-8, velocity=[1e8])
        >>> print(f"{state.x[0]:.2f}")
        1.00
        """
        if not isinstance(state, StepperState):
            raise TypeError(f"state must come from init or step, got {type(state).__name__}")
        key, dtype, shape = as_key(key), state.x.dtype, state.x.shape[:-1]
        problem = self._problem(dtype)
        problem.space._check_shape("state.x", state.x)
        _check_broadcast("state.time", np.shape(state.time), shape)
        law, tau = step_law(problem.space, None, dtype), _for_walkers("tau", tau, dtype, shape)
        law.check_step(tau, "tau")
        if velocity is not None:
            width = problem.space._tangent_width
            problem.space._check_shape("velocity", as_floats(velocity=velocity)[0], width)
            velocity = _for_walkers("velocity", velocity, dtype, (*shape, width))
            require("velocity", velocity, np.isfinite, "finite")
        after = _step(problem, law, _random_move(law, problem, tau), key, state, tau, velocity)
        if (x := on_host(after.x)) is not None:
            if np.isnan(x).any():
                _check_state(problem.space, state)
            raise_if_lost(bool(np.isnan(x).any()), problem, x)
        return after

    def _problem(self, dtype: np.dtype) -> Problem:
        forces = self.potential, self.drift, self.diffusivity
        return Problem.of(self.space, dtype, *forces, self.absorb, self.reflect)


def _check_state(space: Space, state: StepperState) -> None:
    """Name the cause if the user has put walkers where a step cannot start."""
    space._check_points("state.x", state.x)
    if state.faces is not None and state.barycentric is not None:
        where = {"positions": state.x, "faces": state.faces, "barycentric": state.barycentric}
        batch = {name: a.reshape(-1, *a.shape[state.faces.ndim :]).T for name, a in where.items()}
        geometry = space._geometry(jnp.ones((), state.x.dtype))
        if jnp.isnan(geometry.points(geometry.from_results(batch))).any():
            raise ValueError(
                "state.x is not where state.faces and state.barycentric say: to move walkers on a "
                "mesh yourself, take all three from init"
            )


def _for_walkers(name: str, value: Numbers, dtype: np.dtype, shape: tuple[int, ...]) -> Floats:
    """The state decides the float type, so that a loop's carry keeps it."""
    (array,) = as_floats(**{name: value})
    _check_broadcast(name, array.shape, shape)
    return array if array.dtype == dtype else array.astype(dtype)


def _check_broadcast(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{name} has the shape {given}, which does not broadcast to the walkers' {shape}"
        )


def _random_move(law: StepLaw, problem: Problem, tau: Floats) -> RandomMove:
    """One τ that is known gets its own table, which is faster to read."""
    with jax.core.eval_context():  # the table is made once, and not in each turn of the user's loop
        if is_traced(tau) or tau.ndim or not tau or problem.forces.diffusivity is not None:
            return law.for_any_tau(tau.dtype)
        return law.tabulate(np.asarray(tau), 1)[1]


@jax.jit
def _init(problem: Problem, x0: Array) -> StepperState:
    # Every scheme starts alike, and this one needs no table.
    scheme, zero = Euler(problem, jnp.ones((), x0.dtype)), jnp.zeros((), jnp.uint32)
    shape, starts = x0.shape[:-1], _points(scheme, x0)
    points = _in_batch(starts.safe, shape, x0.shape[-1])
    state = scheme.init(points, Noise.of(zero, points.shape[1], zero, x0.dtype))
    public = _as_public(scheme.geometry, state.position, state.time, state.alive, shape)
    return public._replace(x=masked(starts.valid[..., None], public.x))


@jax.jit
def _step(
    problem: Problem,
    law: StepLaw,
    move: RandomMove,
    key: Array,
    state: StepperState,
    tau: Array,
    velocity: Array | None,
) -> StepperState:
    shape, dtype = state.x.shape[:-1], state.x.dtype
    scheme = Splitting(problem, jnp.ones((), dtype), move)
    # A bad value is replaced during the step, so that its NaN stays out of the others' gradients.
    points, times = _points(scheme, state.x), Entries(state.time, jnp.isfinite(state.time), 0)
    taus = Entries(tau, law.is_valid(tau), 1e-6)
    valid = points.valid & times.valid & (taus.valid | (tau == 0))
    if velocity is not None:
        vectors = Entries.of_vectors(velocity)
        extra, valid = _in_batch(vectors.safe, shape, velocity.shape[-1]), valid & vectors.valid
        scheme = replace(scheme, extra_velocity=extra)
    where = {"positions": _in_batch(points.safe, shape, state.x.shape[-1])}
    if not scheme.is_differentiable:
        where["positions"] = refusing_gradients(where["positions"], (scheme, tau, state.time))
    if state.faces is not None and state.barycentric is not None:
        where["faces"] = _in_batch(state.faces, shape)
        where["barycentric"] = _in_batch(state.barycentric, shape, 3)
    words, count = cipher_key(key), math.prod(shape)
    # The index of a step also drives the dither, so it must differ between keys.
    noise = Noise.of(words, count, (words[0] >> 1) | 1, dtype)
    advance = scalarised(partial(_advance, scheme, noise), count, scheme.is_differentiable)
    duration = _in_batch(taus.safe, shape) if tau.ndim else taus.safe
    position, time, alive = advance(where, _in_batch(times.safe.astype(dtype), shape), duration)
    stays, is_bad = ~state.alive | (tau == 0), state.alive & ~valid

    def outcome(new: Array, old: Array) -> Array:
        pad = (..., *[None] * (new.ndim - len(shape)))
        kept = jnp.where(stays[pad], old, new).astype(new.dtype)
        return masked(~is_bad[pad], kept) if new.dtype == dtype else kept

    return jax.tree.map(outcome, _as_public(scheme.geometry, position, time, alive, shape), state)


def _advance(
    scheme: Splitting, noise: Noise, where: dict[str, Array], time: Array, tau: Array
) -> tuple[Position, Array, Array]:
    """The position, time and `alive` after a step. An absorbed walker ends where it touched."""
    geometry, trap = scheme.geometry_for(tau), scheme.trap
    position = geometry.from_results(where)
    distance = jnp.ones_like(time) if trap is None else trap.distance(geometry, position)
    before = State(position, position, time, jnp.full(time.shape, NEVER), distance)
    after, _ = scheme.transition(before, noise, tau)
    if trap is None:
        return after.position, after.time, after.alive
    landed, delay = scheme.landing(after, noise, tau)
    position = components.select(after.alive, after.position, landed)
    return position, after.time + jnp.where(after.alive, 0, delay), after.alive


def _points(scheme: TimeStepper, x: Array) -> Entries:
    """Without a gradient to protect, a bad point can simply turn into NaN during the step."""
    if scheme.is_differentiable:
        return scheme.problem.space._entries(x)
    return Entries(x, jnp.ones(x.shape[:-1], bool))


def _in_batch(array: Array, shape: tuple[int, ...], *trailing: int) -> Array:
    """Put walkers with these leading axes on one last axis."""
    rows = jnp.broadcast_to(array, (*shape, *trailing)).reshape(math.prod(shape), *trailing)
    return jnp.moveaxis(rows, 0, -1)


def _as_public(
    geometry: Geometry, position: Position, time: Array, alive: Array, shape: tuple[int, ...]
) -> StepperState:
    where = geometry.results(position)
    state = StepperState(
        where["positions"], time, alive, where.get("faces"), where.get("barycentric")
    )
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape((*shape, *a.shape[:-1])), state)
