"""`Stepper`: the step of `simulate`, for a loop of the user's own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial, wraps
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax._core.carried import Example, Leaves, OfCarry, call_with_carry
from spherejax._core.checks import Numbers, as_floats, as_key, is_traced, on_host, require
from spherejax._core.functions import as_function, like, stamped
from spherejax._core.public_api import is_explicit, public_api, public_walk
from spherejax._xla.settings import Function, with_own_settings
from spherejax.problem.forces import Drift, Potential, ScalarField
from spherejax.problem.own_state import OwnState
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats, Space, require_space
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.regions import as_region
from spherejax.spaces.sphere import Sphere
from spherejax.walk.definition import raise_if_lost
from spherejax.walk.stepper_state import StepperState, compiled_init, compiled_step
from spherejax.walk.steppers.carried import Processes, UserState, own_state
from spherejax.walk.steppers.laws import StepLaw, step_law
from spherejax.walk.steppers.moves import RandomMove

_SPHERE = Sphere(2)
_ARGUMENTS = "space", "potential", "drift", "diffusivity", "absorb", "reflect", "decay", "carry"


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
@dataclass(frozen=True, eq=False, repr=False)
class Stepper:
    """One step of `simulate`, for a loop that you write. It works under jit, scan, vmap and grad.

    Use it for what `simulate` cannot do, such as forces between walkers, or a network that sees
    all of them at once. Nothing checks that your steps are short enough: see `choose_steps`.
    Its gradient follows each path. Across a barrier the mean of those rests on rare paths, and is
    usually far too small: there, differentiate `simulate(...).mean`.

    Args:
        space, potential, drift, diffusivity, absorb, reflect, decay, carry: as for `simulate`.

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
    potential: Potential | None = None
    drift: Drift | None = None
    diffusivity: ScalarField | Numbers = None
    absorb: Any = None
    reflect: Any = None
    decay: ScalarField | Numbers = None
    carry: Any = None
    _closes_over_mesh: bool = field(default=False, init=False)

    @with_own_settings
    def __post_init__(self) -> None:
        """Check the arguments, and make each a pytree, so that a stepper can be passed to jit."""
        dtype = jnp.result_type(float)
        problem, point = self._problem(dtype), like(dtype, self.space._width)
        read, example = jax.tree.leaves(problem), problem.carry.example if problem.carry else None
        for name, function in (problem.forces.given | {"decay": problem.decay}).items():
            if function is not None and callable(given := getattr(self, name)):
                examples = [point, like(dtype)][: function.n_arguments]
                carry = example if isinstance(function, OfCarry) else None
                object.__setattr__(self, name, _as_pytree(name, given, examples, carry))
        for name in "absorb", "reflect":
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_region(name, value))
        if isinstance(problem.carry, UserState):
            pair = (stamped("carry", part) if callable(part) else part for part in self.carry)
            object.__setattr__(self, "carry", tuple(pair))
        own = {*map(id, jax.tree.leaves(self))}
        closes_over_mesh = any(is_explicit(leaf) and id(leaf) not in own for leaf in read)
        object.__setattr__(self, "_closes_over_mesh", closes_over_mesh)

    def __repr__(self) -> str:
        given = [name for name in _ARGUMENTS[1:] if getattr(self, name) is not None]
        return f"<Stepper on {self.space}{' with ' * bool(given)}{', '.join(given)}>"

    def tree_flatten(self) -> tuple[list[Any], bool]:
        return [getattr(self, name) for name in _ARGUMENTS], self._closes_over_mesh

    @classmethod
    def tree_unflatten(cls, closes_over_mesh: bool, values: list[Any]) -> "Stepper":
        stepper = object.__new__(cls)
        named = zip(_ARGUMENTS, values, strict=False)  # an older pickled structure lacks decay
        vars(stepper).update(named, _closes_over_mesh=closes_over_mesh)
        return stepper

    @_public
    def init(self, x0: Numbers, key: Array | None = None) -> StepperState:
        """The state at time 0: a named tuple of `x`, `time` and `alive`, for each walker.

        An absorbed walker is not `alive`. It rests where it touched, and its `time` is when it
        did. The same holds for one that `decay` removed. On a mesh the state also has `faces` and
        `barycentric`, and with a carry it has `carry`.

        Args:
            x0: a point for each walker, with any leading axes.
            key: for a carry that starts at random. Without one, every call draws the same starts.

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
        state = compiled_init(problem, x0, None if key is None else as_key(key))
        if problem.has_heading and (x := on_host(state.x)) is not None:
            raise_if_lost(bool(np.isnan(x).any()), problem, x)
        return _with_structure(state, problem.carry)

    @_public
    def step(
        self, key: Array, state: StepperState, tau: Numbers, velocity: Numbers | None = None
    ) -> StepperState:
        """Move every living walker for the time `tau`.

        A free step at constant curvature is exact, however long. Forces are followed to weak
        order 2, and a `velocity` to order 1, since it is fixed during the step.

        Args:
            key: one JAX key for all the walkers. Use a new one for each step.
            state: from `init` or from the last step.
            tau: the duration, 2·D·t/R²: one number, or one for each walker. 0 is allowed.
            velocity: a tangent vector for each walker, per unit τ, which is added to the drift. On
                `Rotations` it is a rotation vector in the body frame.

        >>> import jax, spherejax as sj
        >>> stepper = sj.Stepper(sj.Angles(1))
        >>> state = stepper.step(jax.random.key(0), stepper.init([0.0]), 1e-8, velocity=[1e8])
        >>> print(f"{state.x[0]:.2f}")
        1.00
        """
        key, state = as_key(key), _checked_state(self.space, state)
        dtype, shape = state.x.dtype, state.x.shape[:-1]
        problem = self._problem(dtype)
        state = state._replace(carry=_checked_carry(state, problem.carry))
        law, tau = step_law(problem.space, None, dtype), _for_walkers("tau", tau, dtype, shape)
        law.check_step(tau, "tau")
        if velocity is not None:
            width = problem.space._tangent_width
            problem.space._check_shape("velocity", as_floats(velocity=velocity)[0], width)
            velocity = _for_walkers("velocity", velocity, dtype, (*shape, width))
            require("velocity", velocity, np.isfinite, "finite")
        after = compiled_step(
            problem, law, _random_move(law, problem, tau), key, state, tau, velocity
        )
        if (ends := on_host(after.x)) is not None and np.isnan(ends).any():
            _explain_bad_state(problem, state)
            raise_if_lost(True, problem, ends)
        return _with_structure(after, problem.carry)

    def _problem(self, dtype: np.dtype) -> Problem:
        forces = self.potential, self.drift, self.diffusivity
        require_space(self.space)
        own = own_state(self.carry, self.space._ready(dtype), dtype)
        problem = Problem.of(self.space, dtype, *forces, self.absorb, self.reflect, self.decay, own)
        return problem.with_indexed_caps(dtype)


def _as_pytree(
    name: str, function: Any, examples: list[jax.ShapeDtypeStruct], carry: Example | None
) -> Callable[..., Array]:
    """A stamped function, with the parameters by which the problem knows what to give it."""
    if carry is None:
        ready = stamped(name, function, *examples)
        return Partial(_with_time, ready) if name == "potential" and examples[1:] else ready
    by_position = Partial(_carry_last, as_function(name, function))
    ready = stamped(name, by_position, *examples, carry.structure.unflatten(carry.leaves))
    return Partial(_with_time_and_carry if examples[1:] else _with_carry, ready)


def _carry_last(function: Callable[..., Array], *arguments: Any) -> Array:
    return call_with_carry(function, *arguments[:-1], carry=arguments[-1])


def _with_carry(function: Callable[..., Array], x: Array, *, carry: Any) -> Array:
    return function(x, carry)


def _with_time_and_carry(
    function: Callable[..., Array], x: Array, elapsed: Array, *, carry: Any
) -> Array:
    return function(x, elapsed, carry)


def _with_time(potential: Potential, x: Array, elapsed: Array) -> Array:
    """A stamp hides a potential's two parameters, and this shows them again. Pickles name it."""
    return potential(x, elapsed)


def _checked_state(space: Space, state: StepperState) -> StepperState:
    """Users may have replaced its fields, so check their types and shapes."""
    if not isinstance(state, StepperState):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}")
    (x,) = as_floats(**{"state.x": space._widened(state.x)})
    space._check_shape("state.x", x)
    if isinstance(space, Mesh) == (state.faces is None or state.barycentric is None):
        raise ValueError(f"state is not one of {space}: take it from this stepper's init")
    alive = state.alive if isinstance(state.alive, Array) else np.asarray(state.alive)
    if alive.dtype != bool:
        raise TypeError(f"state.alive must hold booleans, but its type is {alive.dtype}")
    _check_broadcast("state.alive", alive.shape, x.shape[:-1])
    _check_broadcast("state.residue", np.shape(state.residue), x.shape[:-1])
    time: Any = _for_walkers("state.time", state.time, x.dtype, x.shape[:-1])
    return state._replace(
        x=x, time=time, alive=cast(Array, alive), residue=state.residue.astype(x.dtype)
    )


def _checked_carry(state: StepperState, own: OwnState | None) -> Leaves | None:
    """The leaves of `state.carry`, each with the walkers' axes and its own type."""
    if own is None and state.carry is None:
        return None
    (leaves, structure), shape = jax.tree.flatten(state.carry), state.x.shape[:-1]
    if own is None or structure != own.example.structure or (state.x0 is None) != own.is_built_in:
        raise ValueError("state.carry is not the carry of this stepper: take it from its init")
    checked = []
    for leaf, model in zip(leaves, own.example.leaves, strict=True):
        _check_broadcast("state.carry", np.shape(leaf), (*shape, *model.shape))
        checked.append(jnp.broadcast_to(jnp.asarray(leaf, model.dtype), (*shape, *model.shape)))
    if isinstance(own, Processes):
        for leaf, count in zip(leaves, (part.n_states for part in own.parts), strict=True):
            if count:
                is_state = partial(np.isin, test_elements=range(count))
                require("state.carry", leaf, is_state, f"an index from 0 to {count - 1}")
    return checked


def _with_structure(state: StepperState, own: OwnState | None) -> StepperState:
    return state._replace(carry=own.example.structure.unflatten(state.carry)) if own else state


def _explain_bad_state(problem: Problem, state: StepperState) -> None:
    """Name the cause if the user has put walkers where a step cannot start."""
    problem.space._check_points("state.x", state.x)
    require("state.time", state.time, np.isfinite, "finite")
    geometry = problem.space._geometry(jnp.ones((), state.x.dtype))
    if jnp.isnan(geometry.points(geometry.from_results(state.where()))).any():
        raise ValueError(
            "state.x is not where state.faces and state.barycentric say: to move walkers on a "
            "mesh yourself, take all three from init"
        )
    alive = np.broadcast_to(state.alive, state.x.shape[:-1])
    problem.check_starts(np.asarray(state.x)[alive], "state.x")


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
    varies = problem.forces.diffusivity or problem.forces.tensor or problem.decay_is_constant
    with jax.core.eval_context():  # the table is made once, and not in each turn of the user's loop
        if is_traced(tau) or tau.ndim or not tau or varies:
            return law.for_any_tau(tau.dtype)
        return law.tabulate(np.asarray(tau), 1)[1]
