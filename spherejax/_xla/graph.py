"""A graph of elementwise operations in which no long computation is done twice.

On CPU, XLA gives each result a loop of its own, and repeats in it every cheap operation that the
result depends on, however many there are. The graph finds the shared values and stores them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from spherejax._xla.barriers import materialised

# XLA repeats a cheap operation in every loop that needs it, and stores the result of a costly one.
CHEAP = frozenset(
    {"add", "add_any", "sub", "mul", "neg", "max", "min", "abs", "sign", "square", "integer_pow"}
    | {"select_n", "clamp", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor"}
    | {"is_finite", "convert_element_type", "stop_gradient", "floor", "ceil", "round"}
    | {"one_minus_square"}
)
COSTLY = frozenset({"div", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh"})
_WORTH_STORING = 12  # operations behind a value that several loops need
_LONG_CHAIN = (1 << 2 * _WORTH_STORING) - 1  # the bits of twice that many
_EXACT: dict[str, np.ufunc] = {"add": np.add, "add_any": np.add, "sub": np.subtract}
_EXACT |= {"mul": np.multiply, "neg": np.negative, "eq": np.equal}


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

    def node(self, kind: str, key: Any, compute: Callable[..., Any], *inputs: Any) -> Node:
        """A new node, or the existing one with this kind, key and inputs."""
        named = (x if isinstance(x, Node) else (x.dtype, x.tobytes()) for x in inputs)
        return self._nodes.setdefault((kind, key, *named), Node(kind, compute, inputs))

    def folded(self, kind: str, key: Any, compute: Callable[..., Any], *inputs: Any) -> Any:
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
        return self.node(kind, key, compute, *inputs)

    def plus_zero(self, x: Any) -> Any:
        """x + 0, which turns −0 into 0 as the start of a sum does. XLA would fold a constant 0."""
        if not isinstance(x, Node):
            return x + x.dtype.type(0)
        return self.node(
            "add", "zero", lambda value: value + (value != value).astype(value.dtype), x
        )

    def run(self, outputs: list[Any]) -> list[Any]:
        """Compute the outputs, and only what they and the effects need."""
        results = {output for output in outputs if isinstance(output, Node)}
        needed = {*results, *self.effects}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.sources)
        order = [node for node in self._nodes.values() if node in needed]
        stored, values = _worth_storing(order, results), dict[Node, Any]()

        def read(x: Any) -> Any:
            return values[x] if isinstance(x, Node) else x.dtype.type(x)

        for node in order:
            value = node.compute(*map(read, node.inputs))
            store = node in stored and value.ndim and value.dtype.kind == "f"
            values[node] = materialised(value) if store else value
        return [*map(read, outputs)]


def _worth_storing(order: list[Node], results: set[Node]) -> set[Node]:
    """The values that took long to compute, and that end up in more than one loop."""
    users: dict[Node, set[Node]] = {node: set() for node in order}
    for node in order:
        for source in node.sources:
            users[source].add(node)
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
    stored = set()
    for node in reversed(order):
        within = set[Node]().union(
            *({node} if u.kind == "whole" else loops[u] for u in users[node])
        )
        within |= {node} & results
        if len(within) > 1 and not behind[node]:
            within = {node}
            stored |= within if node.kind in CHEAP or node.kind == "call" else set()
        loops[node] = within
    return stored
