"""How walkers are sharded over the devices, and cut into blocks on each."""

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
from spherejax._core.components import Tree
from spherejax._core.public_api import has_context_mesh, is_explicit
from spherejax._xla.compiling import standard_length
from spherejax._xla.platforms import host_device

Devices = tuple[Any, ...]  # if it is empty, the walk runs wherever the surrounding computation does
AXIS = "walkers"
REPLICATED, SHARDED = PartitionSpec(), PartitionSpec(AXIS)
# These are odd numbers of vector registers. A loop over many arrays whose length is a power of
# two is several times slower, as they all compete for the same sets of the cache.
_CPU_BLOCKS = [16 * count for count in (3, 5, 9, 17, 25, 33, 49, 65, 97, 129)]
_TASK_BYTES = 2**22


@dataclass(frozen=True)
class Layout:
    """Each device runs `blocks` blocks of `block_size` walkers; the last ones may be padding.

    A layout that serves several calls has as `n_walkers` the room for them, and a `shard_table`
    from a copy with the real number.
    """

    n_walkers: int
    devices: Devices
    blocks: int
    block_size: int

    @classmethod
    def of(cls, n_walkers: int, devices: Devices, largest_block: int) -> "Layout":
        share = -(-n_walkers // max(len(devices), 1))
        blocks = -(-share // largest_block)
        size = -(-share // blocks)
        size = 16 * (-(-size // 16) | 1) if size < 2**15 else -(-size // 256) * 256
        return cls(n_walkers, devices, blocks, min(size, largest_block))

    @classmethod
    def of_tasks(cls, n_walkers: int, cores: int, largest_block: int, row_bytes: int) -> "Layout":
        """One of a few layouts, which has room for any task of a core. See `run_on_cores`."""
        rounds = -(-n_walkers // (cores * largest_block))
        wanted = -(-n_walkers // (cores * rounds))
        size = next((n for n in _CPU_BLOCKS if n >= wanted), standard_length(wanted) + 16)
        size = min(size, largest_block)
        blocks = 1 if rounds == 1 else max(_TASK_BYTES // (size * max(row_bytes, 1)), 1)
        return cls(blocks * size, (), blocks, size)

    @property
    def n_shards(self) -> int:
        return max(len(self.devices), 1)

    def shard_counts(self) -> list[int]:
        """The number of walkers on each device, without padding."""
        capacity = self.blocks * self.block_size
        return [min(max(self.n_walkers - i * capacity, 0), capacity) for i in range(self.n_shards)]

    def shard_table(self, first_walker: int) -> np.ndarray:
        """A row for each device: its first walker's two words, its full blocks and the rest."""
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
        """Run `function(replicated, sharded)` on each device, and concatenate its results."""
        if not self.devices:
            return function
        mesh = Mesh(np.array(self.devices), (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))
        return jax.shard_map(
            function, mesh=mesh, in_specs=(REPLICATED, SHARDED), out_specs=SHARDED, check_vma=False
        )


def choose_devices(devices: Sequence[Any] | None, x0: Any, *inputs: Any) -> Devices:
    """The devices asked for, or those that hold x0, or all. Within a trace or a mesh, none."""
    if devices is not None:
        found = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
        if not found or not all(isinstance(device, jax.Device) for device in found):
            raise TypeError(f"devices must be a list such as jax.devices()[:2], got {devices!r}")
        return found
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


def shares_cores(devices: Devices, *inputs: Any) -> bool:
    """Whether a walk on concrete values has a single CPU device, which stands for all the cores."""
    on_mesh = has_context_mesh() or any(map(is_explicit, jax.tree.leaves(inputs)))
    return platform_of(devices) == "cpu" and jax.device_count("cpu") == 1 and not on_mesh


def platform_of(devices: Devices) -> str:
    found = devices[0] if devices else jax.default_device.value or jax.default_backend()
    return getattr(found, "platform", found)


def default_block_size(is_cpu: bool, width: int, walker_bytes: float, times: int = 1) -> int:
    """On CPU a block stays in cache for all its steps. An accelerator needs far more to be busy.

    `walker_bytes` is the memory that each walker needs while its block runs. A CPU may take
    several `times` as many as its cache holds.
    """
    coordinates, n_bytes = (4 * _CPU_BLOCKS[-1] * times, 2**27) if is_cpu else (2**22, 2**32)
    size = int(min(max(coordinates // max(width, 4), 128), n_bytes / max(walker_bytes, 1)))
    return 16 * max(size // 16 | 1, 3) if is_cpu else max(size // 64 * 64, 64)


def to_host_device(tree: Tree) -> Tree:
    """The arrays on the host's CPU device. They are committed to it only if it is no default."""
    return jax.device_put(tree, None if jax.default_backend() == "cpu" else host_device())


def gathered(tree: Tree) -> Tree:
    """Copy every array whole to the host, in each process."""

    def whole(array: Any) -> np.ndarray:
        if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
            raise TypeError("a random key cannot leave JAX: carry its jax.random.key_data instead")
        spread = isinstance(array, Array) and not (
            array.is_fully_addressable or array.is_fully_replicated
        )
        return np.asarray(multihost_utils.process_allgather(array, tiled=True) if spread else array)

    return jax.tree.map(whole, tree)


def brought_to(devices: Devices, tree: Tree) -> Tree:
    """Copy to the host any array that is committed to other devices than the walk's."""

    def moved(leaf: Any) -> Any:
        committed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        return (
            np.asarray(leaf) if committed and devices and leaf.devices() != set(devices) else leaf
        )

    return jax.tree.map(moved, tree)
