"""How walkers are dealt out to devices, and cut into blocks on each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from spherejax._core.checks import is_traced
from spherejax._core.public_api import has_context_mesh, is_explicit

AXIS = "walkers"
SHARED, DEALT = PartitionSpec(), PartitionSpec(AXIS)


@dataclass(frozen=True)
class Layout:
    """Each device runs `blocks` blocks of `block_size` walkers; the last ones may be padding."""

    n_walkers: int
    devices: tuple[Any, ...]  # empty: wherever the surrounding computation runs
    blocks: int
    block_size: int

    @classmethod
    def of(cls, n_walkers: int, devices: tuple[Any, ...], largest_block: int) -> "Layout":
        share = -(-n_walkers // max(len(devices), 1))
        blocks = -(-share // largest_block)
        size = -(-share // blocks)
        lane = 256 if size > 1024 else 16  # whole vector registers
        return cls(n_walkers, devices, blocks, min(-(-size // lane) * lane, largest_block))

    @property
    def n_shards(self) -> int:
        return max(len(self.devices), 1)

    def shard_counts(self) -> list[int]:
        """The real walkers of each device."""
        room = self.blocks * self.block_size
        return [min(max(self.n_walkers - i * room, 0), room) for i in range(self.n_shards)]

    def shard_table(self, first_walker: int) -> np.ndarray:
        """A row a device: the two words of its first walker, its full blocks, and the rest."""
        firsts = (first_walker + i * self.blocks * self.block_size for i in range(self.n_shards))
        rows = [
            (*divmod(first, 2**32)[::-1], *divmod(count, self.block_size))
            for first, count in zip(firsts, self.shard_counts(), strict=True)
        ]
        return np.array(rows, np.uint32)

    def to_blocks(self, array: Array) -> Array:
        """(walkers, ...) to (blocks, ..., walkers), padded with copies of the last walker."""
        padding = self.n_shards * self.blocks * self.block_size - self.n_walkers
        if padding:
            array = jnp.concatenate(
                [array, jnp.broadcast_to(array[-1], (padding, *array.shape[1:]))]
            )
        return jnp.moveaxis(array.reshape(-1, self.block_size, *array.shape[1:]), 1, -1)

    def from_blocks(self, array: Array) -> Array:
        """(blocks, walkers, ...) to (walkers, ...)."""
        return array.reshape(-1, *array.shape[2:])[: self.n_walkers]

    def across_devices(self, function: Any) -> Any:
        """`function(shared, dealt)` on every device, its results joined along their first axis."""
        if not self.devices:
            return function
        mesh = Mesh(np.array(self.devices), (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))
        return jax.shard_map(
            function, mesh=mesh, in_specs=(SHARED, DEALT), out_specs=DEALT, check_vma=False
        )


def choose_devices(devices: Sequence[Any] | None, x0: Any, *inputs: Any) -> tuple[Any, ...]:
    """Those asked for; else those that hold x0; else all, unless JAX has its own plan."""
    if devices is not None:
        chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise TypeError(f"devices must be a list such as jax.devices()[:2], got {devices!r}")
        return chosen
    if (
        is_traced(x0, *inputs)
        or has_context_mesh()
        or any(map(is_explicit, jax.tree.leaves(inputs)))
    ):
        return ()
    if isinstance(x0, jax.Array) and x0.committed:
        held = tuple(sorted(x0.devices(), key=lambda device: device.id))
    elif jax.default_device.value is not None:
        return ()
    else:
        held = tuple(jax.devices())
    return held if len(held) > 1 else ()


def platform_of(devices: tuple[Any, ...]) -> str:
    chosen = devices[0] if devices else jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def default_block_size(platform: str, width: int) -> int:
    """On CPU a block stays in cache for all its steps. An accelerator needs far more to be busy."""
    coordinates = 2**14 if platform == "cpu" else 2**22
    return max(coordinates // max(width, 4) // 64 * 64, 64)


def gathered(tree: Any) -> Any:
    """Every array whole and on the host, in each process."""

    def whole(array: Any) -> np.ndarray:
        if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
            raise TypeError("a random key cannot leave JAX: carry its jax.random.key_data instead")
        spread = isinstance(array, Array) and not (
            array.is_fully_addressable or array.is_fully_replicated
        )
        return np.asarray(multihost_utils.process_allgather(array, tiled=True) if spread else array)

    return jax.tree.map(whole, tree)
