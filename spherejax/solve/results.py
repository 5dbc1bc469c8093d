"""What the solver's functions return."""

import math
import os
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_count, as_floats, as_key, is_traced
from spherejax._core.opaque import Narrow, as_new_arrays
from spherejax._core.public_api import public_host
from spherejax._core.vectors import with_derivatives_of
from spherejax.io.archives import reading_result, restored_tree, stored_trees, write_archive
from spherejax.io.files import as_json
from spherejax.solve.call import Answer, Resolution, Settings, answered
from spherejax.solve.density import on_patches
from spherejax.solve.solution import Solution
from spherejax.solve.task import Equilibrate, Task
from spherejax.spaces.base import Space
from spherejax.spaces.regions import MeshBoundary, Reactive, checked_region

Kind = TypeVar("Kind", bound=type)
_VERSION = 1
_MOST_DRAWS = 10**8


@jax.tree_util.register_pytree_node_class
class Source:
    """The call that a result came from. Its solution is only a cache, and no part of the pytree."""

    def __init__(self, task: Narrow, settings: Settings, solution: Solution | None = None) -> None:
        self.task, self.settings, self.solution = task, settings, solution

    def tree_flatten(self) -> tuple[tuple[Narrow], Settings]:
        return (self.task,), self.settings

    @classmethod
    def tree_unflatten(cls, settings: Settings, children: tuple[Narrow]) -> "Source":
        return cls(children[0], settings)

    def __reduce__(self) -> Any:
        """A traced function cannot be pickled, so a pickled result keeps only its numbers."""
        return type(None), ()

    @property
    def space(self) -> Space:
        with jax.enable_x64(True):
            return self.settings.space or self.task.widened().physics.domain.chart.surface

    def answer(self, **more: Any) -> Answer:
        """To the same task, with these fields replaced."""
        with jax.enable_x64(True):
            task: Task = self.task.widened()._replace(**more)
            return answered(task, None, self.settings, self.solution)


def _pytree(kind: Kind) -> Kind:
    dropped = ["settings", "extras"]
    names = [item.name for item in fields(kind) if item.name not in dropped]
    return jax.tree_util.register_dataclass(kind, names, [], dropped)


@dataclass(frozen=True, kw_only=True)
class _Result:
    error: Any
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    extras: dict[str, Any] = field(default_factory=dict, repr=False)
    _source: Source | None = field(default=None, repr=False)

    _name: ClassVar[str]

    @property
    def resolution(self) -> Resolution:
        """What to pass as `resolution` under `jit` or `vmap`."""
        resolution = self._solved().settings.resolution
        assert resolution is not None
        return resolution

    def _solved(self) -> Source:
        if self._source is None:
            raise ValueError(
                "a result that was stored holds only its numbers: solve again for this"
            )
        return self._source

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers atomically, with any density on a triangle mesh for plotting.

        Args:
            path: the file, whose folder is made if need be. `numpy.load` can read it too.

        >>> import spherejax as sj
        >>> sj.solve.rates(1).save("rates.npz")
        >>> print(f"{sj.solve.load('rates.npz').rates[0]:.3f}")
        1.000
        """
        numbers = {item.name: getattr(self, item.name) for item in fields(self) if item.repr}
        if is_traced(numbers) or np.ndim(self.error):
            raise TypeError(
                "a result is saved on the host, and one at a time: not under jit or vmap"
            )
        trees, arrays = stored_trees(numbers, self._extras())
        facts = {"question": self._name, "settings": as_json(self.settings), "trees": trees}
        write_archive(path, "solution", _VERSION, facts, arrays)

    def _extras(self) -> dict[str, Any]:
        return self.extras


@dataclass(frozen=True, kw_only=True)
class _WithDensity(_Result):
    def _rows(self, values: Any) -> Any:
        return values

    def _single(self) -> Source:
        if np.ndim(self.error):
            raise TypeError(
                "this is a batch of results from vmap: call the method within vmap, as in "
                "jax.vmap(lambda one: one.density(x))(out)"
            )
        return self._solved()

    def _extras(self) -> dict[str, Any]:
        if self._source is None:
            return self.extras
        with jax.enable_x64(True):
            solution = self._source.solution or self._source.answer().solution
            assert solution is not None
            points, cells, density = on_patches(solution.meshed, solution.outcomes[0].states)
        return {"points": points, "cells": cells, "density": self._rows(density)} | self.extras

    @public_host
    def density(self, x: Numbers) -> Array:
        """The probability per unit area at points, and 0 in traps and walls.

        An `Evolution` gives a row for 0 and for each time. The error is relative to the peak.

        Args:
            x: points of the space, along the last axis.

        >>> import spherejax as sj
        >>> print(f"{sj.solve.stationary().density([0, 0, 1]):.4f}")  # 1/4π
        0.0796
        """
        source = self._single()
        (x,) = as_floats(x=source.space._widened(x))
        source.space._check_points("x", x)
        if not x.size:
            raise ValueError(f"x must hold at least one point, but its shape is {x.shape}")
        with jax.enable_x64(True):
            at = x.reshape(-1, x.shape[-1]).astype(float)
        found = source.answer(at=at).values["density"]
        return self._rows(found.reshape(len(found), *x.shape[:-1]))

    @public_host
    def probability(self, region: Any) -> Array:
        """The probability of being alive and in a region. An `Evolution` has a row for each time.

        It meets the tolerance however small it is, down to 1e-9, and solves again if it must.

        Args:
            region: a `Cap`, a function that is negative inside, or a list of these for a union.

        >>> import spherejax as sj
        >>> out = sj.solve.stationary(potential=lambda x: -20 * x[2])
        >>> print(f"{out.probability(lambda x: x[2]):.3e}")  # 1/(1 + e²⁰)
        2.061e-09
        """
        source = self._single()
        if region is None:
            raise TypeError("region must be a region such as sj.Cap(center, angle), got None")
        with jax.enable_x64(True):
            checked = checked_region("region", region, source.space, np.dtype(float))
        assert checked is not None
        if checked._find(MeshBoundary):
            raise ValueError("region must have an inside, which the boundary of a mesh has not")
        inside = checked.region if isinstance(checked, Reactive) else checked
        found = source.answer(region=as_new_arrays(inside)).values
        return self._rows(as_probability(found["probability"][:, 0]))


@_pytree
@dataclass(frozen=True, kw_only=True)
class Evolution(_WithDensity):
    """The result of `evolve`. Each array has a row for 0 and for each time.

    Attributes:
        times: those times.
        survival, shares, decayed: the probability of being alive, in each trap, and removed by
            `decay`. They sum to 1.
        mean: ∫ observe · p over the survivors, not divided by `survival`.
        error: the estimated relative error, which is that of the worst result.
        resolution: what to pass under `jit` or `vmap`.
        settings, extras: any facts and arrays that `save` should store as well.

    >>> import spherejax as sj
    >>> out = sj.solve.evolve([0, 0, 1], [1.0, 2.0], decay=1.0)
    >>> print(*(f"{p:.3f}" for p in out.survival))
    1.000 0.368 0.135
    """

    times: Any
    survival: Any
    shares: Any
    decayed: Any
    mean: Any

    _name: ClassVar[str] = "evolve"


@_pytree
@dataclass(frozen=True, kw_only=True)
class Stationary(_WithDensity):
    """The result of `stationary`.

    Attributes:
        mean: ∫ observe · p.
        error, resolution, settings, extras: as in an `Evolution`.

    >>> import spherejax as sj
    >>> print(f"{sj.solve.stationary(lambda walker: walker.x[2] ** 2).mean:.3f}")
    0.333
    """

    mean: Any

    _name: ClassVar[str] = "stationary"

    def _rows(self, values: Any) -> Any:
        return values[0]

    @public_host
    def sample(self, key: Array, n: int) -> Array:
        """Independent draws from the density, of shape (n, coordinates). They have no gradient.

        Args:
            key: one JAX key.
            n: how many.

        >>> import jax, spherejax as sj
        >>> out = sj.solve.stationary(potential=lambda x: -3 * x[2])
        >>> print(f"{out.sample(jax.random.key(0), 100_000)[:, 2].mean():.2f}")  # coth 3 − 1/3
        0.67
        """
        words = jax.random.bits(as_key(key), (2,), np.uint32)
        question = Equilibrate(as_count("n", n, 1, _MOST_DRAWS))
        return self._single().answer(question=question, key=words).values["draws"]


@_pytree
@dataclass(frozen=True, kw_only=True)
class Passage(_Result):
    """The result of `passage`.

    Attributes:
        mean, shares: of the walkers that arrive, their mean time and the share of each trap, as
            in `Hits`.
        arrived: the probability of arriving. It is 1 unless there is `decay`, or no way there.
        error, resolution, settings, extras: as in an `Evolution`.

    >>> import spherejax as sj
    >>> out = sj.solve.passage([1, 0, 0], sj.Cap([[0, 0, 1], [0, 0, -1]], 0.5))
    >>> print(out.shares.round(3))
    [0.5 0.5]
    """

    mean: Any
    shares: Any
    arrived: Any

    _name: ClassVar[str] = "passage"


@_pytree
@dataclass(frozen=True, kw_only=True)
class Rates(_Result):
    """The result of `rates`.

    Attributes:
        rates: per unit τ, slowest first. With a drift they may be complex, and under `jit` they
            then always have a complex type.
        error, resolution, settings, extras: as in an `Evolution`.

    >>> import spherejax as sj
    >>> print(*(f"{r:.3f}" for r in sj.solve.rates(4).rates))  # l·(l + 1)/2
    1.000 1.000 1.000 3.000
    """

    rates: Any

    _name: ClassVar[str] = "rates"


@public_host
def load(path: str | os.PathLike[str]) -> Evolution | Stationary | Passage | Rates:
    """Read a result that `save` or `spherejax solve` wrote, as NumPy arrays.

    It holds the numbers, and in `extras` the density on a mesh. Its methods need a new solve.

    Args:
        path: the file.

    >>> import spherejax as sj
    >>> sj.solve.stationary().save("uniform.npz")
    >>> print(f"{sj.solve.load('uniform.npz').extras['density'].mean():.4f}")  # 1/4π
    0.0796
    """
    kinds = {kind._name: kind for kind in (Evolution, Stationary, Passage, Rates)}
    with reading_result(path, "solution", _VERSION) as (facts, arrays):
        found = {name: restored_tree(tree, arrays) for name, tree in facts["trees"].items()}
        return kinds[facts["question"]](**found, settings=dict(facts["settings"]))


def as_probability(values: Array) -> Array:
    """An error may take a value just out of [0, 1]. Its derivative still holds there."""
    return with_derivatives_of(jnp.clip(values, 0, 1), values)


def unflattened(means: Array, shapes: list[tuple[int, ...]], structure: Any) -> Any:
    """The user's pytree of means, from their entries along the last axis."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    pairs = zip(ends, ends[1:], shapes, strict=False)
    return structure.unflatten([means[..., a:b].reshape(means.shape[:-1] + s) for a, b, s in pairs])
