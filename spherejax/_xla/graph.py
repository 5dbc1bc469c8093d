"""A graph of elementwise operations in which no long computation is done twice.

On CPU, XLA gives each result a loop of its own, and repeats in it every cheap operation that the
result depends on, however many there are. The graph either puts all that lies between two
operations on whole arrays into one loop, or finds the shared values and stores them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from itertools import groupby
from operator import or_
from typing import Any

import numpy as np

from spherejax._xla.fused_loop import Body, Operation, in_one_loop, stored

# XLA repeats a cheap operation in every loop that needs it, and stores the result of a costly one.
CHEAP = frozenset(
    {"add", "add_any", "sub", "mul", "neg", "max", "min", "abs", "sign", "square", "integer_pow"}
    | {"select_n", "clamp", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor"}
    | {"is_finite", "convert_element_type", "stop_gradient", "floor", "ceil", "round"}
    | {"one_minus_square"}
)
# These are taken apart only for fused loops, where they would otherwise end a loop.
BITS_AND_PAIRS = frozenset(
    {"shift_left", "shift_right_logical", "shift_right_arithmetic", "bitcast_convert_type"}
    | {"complex", "real", "imag"}
)
COSTLY = frozenset({"div", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh"})
_WORTH_STORING = 12  # operations behind a value that several loops need
_LONG_CHAIN = (1 << 2 * _WORTH_STORING) - 1  # the bits of twice that many
_EXACT: dict[str, np.ufunc] = {"add": np.add, "add_any": np.add, "sub": np.subtract}
_EXACT |= {"mul": np.multiply, "neg": np.negative, "eq": np.equal}


class Work(IntEnum):
    """Elementwise work on scalars, or on the batch, can be fused with more of its kind."""

    OTHER = 0
    SCALAR = 1
    BATCH = 2


# In operations. XLA itself puts short work on scalars into the loops that read it.
_WORTH_FUSING = {Work.OTHER: np.inf, Work.SCALAR: 32, Work.BATCH: 8}


@dataclass(eq=False, repr=False)
class Node:
    """`compute(*inputs)`. A known constant is a NumPy scalar instead of a node.

    The kind is a primitive's name, "whole" for an operation on whole arrays, "given" for an array
    that is already in memory, or "call" for a function whose operations the graph does not see.
    """

    kind: str
    compute: Callable[..., Any]
    inputs: tuple[Any, ...]
    part_of: Any = None  # the array that this is an entry of, with its shape and all its entries
    is_batch: bool = False  # whether it is an entry that differs between the members of the batch
    dtype: np.dtype | None = None  # only if it can be computed within a fused loop

    @property
    def work(self) -> Work:
        return Work.OTHER if self.dtype is None else Work.BATCH if self.is_batch else Work.SCALAR

    @property
    def sources(self) -> list["Node"]:
        return [x for x in self.inputs if isinstance(x, Node)]


class _Zero32(np.float32):
    pass


class _Zero64(np.float64):
    pass


_STRUCTURAL_ZEROS = {np.dtype(np.float32): _Zero32(0), np.dtype(np.float64): _Zero64(0)}


def as_structural(entry: Any) -> Any:
    """Mark a constant zero as one whose product with anything is zero. Leave any other entry."""
    if isinstance(entry, Node) or entry != 0:
        return entry
    return _STRUCTURAL_ZEROS.get(entry.dtype, entry)


def _is_structural(entry: Any) -> bool:
    return isinstance(entry, _Zero32 | _Zero64)


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self.effects: list[Node] = []  # run even if no result needs them

    def node(
        self, kind: str, key: Any, compute: Callable[..., Any], *inputs: Any, dtype: Any = None
    ) -> Node:
        """A new node, or the existing one with this kind, key and inputs."""
        named = (x if isinstance(x, Node) else (x.dtype, x.tobytes()) for x in inputs)
        is_batch = kind not in ("whole", "given") and any(
            isinstance(x, Node) and x.is_batch for x in inputs
        )
        new = Node(kind, compute, inputs, None, is_batch, dtype)
        return self._nodes.setdefault((kind, key, *named), new)

    def folded(
        self, kind: str, key: Any, compute: Callable[..., Any], *inputs: Any, dtype: Any
    ) -> Any:
        """`node`, unless constants decide the result. The operation has no unusual parameter.

        A float times zero is NaN if the float is infinite or NaN, so only a structural zero folds.
        A float plus zero folds, although IEEE gives 0 for −0 + 0, since XLA folds that itself.
        """
        if kind == "mul" and any(map(_is_structural, inputs)):
            return next(filter(_is_structural, inputs))
        known = [not isinstance(x, Node) for x in inputs]
        if kind in _EXACT and all(known) and inputs[0].dtype.kind in "biuf":
            with np.errstate(all="ignore"):
                return _EXACT[kind](*inputs)
        if kind in ("add", "add_any", "sub", "mul") and any(known):
            constant, other = inputs if known[0] else inputs[::-1]
            if kind == "mul" and constant == 1 and constant.dtype.kind != "c":
                return other
            if kind == "mul" and constant == 0 and constant.dtype.kind in "iu":
                return constant
            if kind != "mul" and constant == 0 and not (kind == "sub" and known[0]):
                return other
        if kind == "select_n" and known[0] and 0 <= int(inputs[0]) < len(inputs) - 1:
            return inputs[1 + int(inputs[0])]
        if kind in ("real", "imag") and not known[0] and inputs[0].kind == "complex":
            return inputs[0].inputs[kind == "imag"]
        is_vectorised = kind not in ("pow", "complex", "real", "imag") and dtype.kind in "biuf"
        return self.node(kind, key, compute, *inputs, dtype=dtype if is_vectorised else None)

    def plus_zero(self, x: Any, dtype: np.dtype) -> Any:
        """x + 0, which turns −0 into 0 as the start of a sum does. XLA would fold a constant 0."""
        if not isinstance(x, Node):
            return x + x.dtype.type(0)
        return self.node(
            "add", "zero", lambda value: value + (value != value).astype(dtype), x, dtype=dtype
        )

    def run(self, outputs: list[Any], fuses: bool) -> list[Any]:
        """Compute the outputs, and only what they and the effects need."""
        results = {output for output in outputs if isinstance(output, Node)}
        needed = {*results, *self.effects}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.sources)
        order = [node for node in self._nodes.values() if node in needed]
        users: dict[Node, set[Node]] = {node: set() for node in order}
        for node in order:
            for source in node.sources:
                users[source].add(node)
        shared, values = _worth_storing(order, users, results), dict[Node, Any]()

        def read(x: Any) -> Any:
            return values[x] if isinstance(x, Node) else x.dtype.type(x)

        def computed(node: Node) -> Any:
            value = node.compute(*map(read, node.inputs))
            return stored(value) if node in shared else value

        for group in _stages(order, users, self.effects) if fuses else [order]:
            if fuses and len(group) >= _WORTH_FUSING[group[0].work]:
                inside = set(group)
                ends = [node for node in group if node in results or users[node] - inside]
                inputs, body = _body(group, ends, shared)
                values.update(zip(ends, in_one_loop(body, [*map(read, inputs)]), strict=True))
            else:
                for node in group:
                    values[node] = computed(node)
        return [*map(read, outputs)]


def _stages(
    order: list[Node], users: dict[Node, set[Node]], effects: list[Node]
) -> Iterator[list[Node]]:
    """The nodes in as few groups as possible. The groups take the kinds of `Work` in turn."""
    stage: dict[Node, int] = {}
    last_effect = 0
    for node in order:
        earliest = max((stage[source] for source in node.sources), default=0)
        if node in effects:
            earliest = max(earliest, last_effect)
        stage[node] = earliest + (node.work - earliest) % len(Work)
        last_effect = stage[node] if node in effects else last_effect
    # A value that is computed in the last loop that can do so passes through memory least.
    end = max(stage.values(), default=0) + len(Work) - 1
    for node in reversed(order):
        if node.work is Work.BATCH:
            latest = min((stage[user] for user in users[node]), default=end)
            stage[node] = latest - (latest - Work.BATCH) % len(Work)
    groups = groupby(sorted(order, key=stage.__getitem__), stage.__getitem__)
    return ([*group] for _, group in groups)


def _body(group: list[Node], ends: list[Node], shared: set[Node]) -> tuple[list[Node], Body]:
    """The inputs of a group, and its operations without the nodes, which hold traced values."""
    inside = set(group)
    inputs = [*dict.fromkeys(x for node in group for x in node.sources if x not in inside)]
    places = {node: i for i, node in enumerate((*inputs, *group))}
    operations = [
        Operation(
            node.compute,
            tuple(places[x] if isinstance(x, Node) else x.dtype.type(x) for x in node.inputs),
            node in shared,
        )
        for node in group
    ]
    return inputs, Body(operations, [places[n] for n in ends], [np.dtype(n.dtype) for n in ends])


def _worth_storing(
    order: list[Node], users: dict[Node, set[Node]], results: set[Node]
) -> set[Node]:
    """The values that took long to compute, and that end up in more than one loop."""
    behind: dict[Node, int] = {}  # a bit for each operation since the last stored value
    for position, node in enumerate(order):
        bits = reduce(or_, map(behind.__getitem__, node.sources), 1 << position)
        shared, long = len(users[node]) > 1, bits.bit_count() > _WORTH_STORING
        goes_on = (
            not (shared and long) if node.kind in CHEAP else node.kind in COSTLY and not shared
        )
        behind[node] = bits if goes_on else 0
        if node.kind == "call" and not shared:  # of a function that may be long
            behind[node] = _LONG_CHAIN
    loops: dict[Node, set[Node]] = {}
    worth = set()
    for node in reversed(order):
        within = set[Node]().union(
            *({node} if u.kind == "whole" else loops[u] for u in users[node])
        )
        within |= {node} & results
        if len(within) > 1 and not behind[node]:
            within = {node}
            worth |= within if node.kind in CHEAP or node.kind == "call" else set()
        loops[node] = within
    return worth
