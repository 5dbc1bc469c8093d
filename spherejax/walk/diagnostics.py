"""Errors and warnings about a walk, decoded on the host from data that the device returns."""

import math
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import is_traced, on_host
from spherejax.spaces.hyperbolic import Hyperbolic, past_limit, point_limit
from spherejax.spaces.mesh import Mesh
from spherejax.walk import parts, traps
from spherejax.walk.movers.base import Mover
from spherejax.walk.movers.mesh import MOST_CROSSINGS
from spherejax.walk.noise import Noise
from spherejax.walk.regions import Region, Rim
from spherejax.walk.step import Dynamics, slack

_MOST_STRAIN = 0.3
_PROBES = 64


def check_memory(n_bytes: float, keep: str, devices: tuple[Any, ...]) -> None:
    """Refuse results that, with the copy that puts them in order, cannot fit."""
    device = devices[0] if devices else jax.local_devices()[0]
    stats = device.memory_stats() if device.process_index == jax.process_index() else None
    if stats and "bytes_limit" in stats:
        available = stats["bytes_limit"] * max(len(devices), 1)
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    else:
        return
    if 2 * n_bytes > available:
        cure = "a larger every, " if keep == "paths" else ""
        raise ValueError(
            f'keep="{keep}" needs {2 * n_bytes / 1e9:,.0f} GB of memory, and there are '
            f'{available / 1e9:,.0f} GB: use {cure}fewer walkers, or keep="none" with observe'
        )


def check_before(dynamics: Dynamics, x0: Any, tau: Any, n_steps: int) -> None:
    """What can be told from the starting points alone."""
    if on_host(x0) is None or is_traced(dynamics, tau):
        return
    mover, starts = dynamics.mover, np.atleast_2d(x0)
    acting = dynamics.potential, dynamics.drift, dynamics.absorb, dynamics.reflect
    unconfined = all(part is None for part in acting)
    outward = (mover.space.dim - 1) / 2 * float(tau)
    if isinstance(mover.space, Hyperbolic) and unconfined and outward > point_limit(starts):
        raise ValueError(f"tau is too large: walkers would end {past_limit(starts)}")
    if dynamics.reflect is not None:
        inside = on_host(_inside(dynamics.reflect, mover, starts))
        if inside is not None and inside.any():
            raise ValueError(
                f"x0 holds {starts[inside][0]}, which is inside reflect, the region that "
                "walkers are kept out of: start outside it, or pass its complement ~region"
            )
    some = starts[np.linspace(0, len(starts) - 1, _PROBES).astype(int)]
    for name in ("absorb", "reflect"):
        region = getattr(dynamics, name)
        room = None if region is None or tau == 0 else on_host(_room(region, mover, some))
        if room is not None and room < 0.9:
            warnings.warn(
                f"steps of √τ = {math.sqrt(mover.tau):.3g} are large for the size of {name}, "
                f"so results will be biased: use n_steps of at least "
                f"{math.ceil(n_steps * 2 / max(float(room), 0.1) ** 2)}",
                stacklevel=4,
            )


def check_after(trouble: dict[str, Any], dynamics: Dynamics, n_steps: int) -> None:
    if is_traced(trouble):
        return
    space = dynamics.mover.space
    strain = float(trouble.get("strain", 0))
    if strain > _MOST_STRAIN and math.isfinite(strain):
        warnings.warn(
            f"steps are large for the curvature of the surface (τ_step·κ² is {strain:.2g}), "
            f"so results will be biased: use n_steps of at least "
            f"{math.ceil(1.2 * n_steps * strain / _MOST_STRAIN)}",
            stacklevel=4,
        )
    if not trouble["lost"]:
        return
    cause = "potential, drift, a region or the surface's function gave NaN or infinity on its path"
    if isinstance(space, Hyperbolic):
        cause = f"it went {past_limit(dynamics.mover.tau)}. If not, {cause}"
    elif isinstance(space, Mesh):
        cause = f"one step crossed {MOST_CROSSINGS:,} edges, so use more steps. If not, {cause}"
    raise ValueError(f"a walker was lost: {cause}")


@jax.jit
def _inside(wall: Region, mover: Mover, starts: Array) -> Array:
    return wall._probe(mover, mover.place(starts.T))[0] < -slack(starts.T)


@jax.jit
def _room(region: Region, mover: Mover, starts: Array) -> Array:
    """How far the region, and the gaps beside it, reach from its boundary, in steps up to 1."""
    ids = jnp.arange(_PROBES, dtype=jnp.uint32)
    noise = Noise(ids[:2], (ids, ids), ids[0], starts.dtype)
    # One random step gets the probes off points where the normal is undefined.
    place, step = mover.diffuse(mover.place(starts.T), noise), jnp.sqrt(mover.tau)
    fractions = np.array([[1], [0.7], [0.45], [0.25], [0.1]], starts.dtype)
    offsets = np.concatenate([fractions, -fractions])

    def room_of(member: Region) -> Array:
        strides = 4 * step * np.logspace(0, 7, 12, dtype=starts.dtype)
        edge = traps.onto_boundary(member, mover, place, jnp.repeat(strides, 3))
        distance, normal = member._probe(mover, edge)

        def depth(offset: Array) -> Array:
            length = jnp.broadcast_to(abs(offset) * step, distance.shape)
            beside = mover.advance(edge, parts.scaled(jnp.sign(offset), normal), length)[0]
            return jnp.sign(offset) * region._probe(mover, beside)[0] / step

        reach = lax.map(depth, offsets).reshape(2, len(fractions), -1).max(1).min(0)
        # Probes that did not find the boundary, or found it inside another member, say nothing.
        found = (abs(distance) < 0.02 * step) & (region._probe(mover, edge)[0] > -0.02 * step)
        return jnp.median(jnp.where(found, reach, 1))

    members = [member for member in region._members() if not isinstance(member, Rim)]
    return jnp.stack([jnp.ones_like(step), *map(room_of, members)]).min()
