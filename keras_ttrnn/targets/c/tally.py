"""Count the pieces of which a step's C is made. `devices.py` has what each costs."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

from keras_ttrnn.maths.graph.integers.nodes import ScaledProduct, ShiftedProduct
from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Function,
    Node,
    Pointwise,
    Product,
    Reduction,
    Regrouped,
)
from keras_ttrnn.maths.graph.schedule import of_kind
from keras_ttrnn.targets.c import kernels
from keras_ttrnn.targets.c.integers import TILE, padded
from keras_ttrnn.targets.c.statements import Step

_KINDS = {
    "choice": "MAXIMUM MINIMUM ABS IF_LESS IF_EQUAL",
    "saturation": "SATURATE",
    "multiplication": "MULTIPLY",
    "division": "DIVIDE QUOTIENT",
    "curve": "TANH SIGMOID INTERPOLATE INTERPOLATE_ODD",
    "root": "SQRT ROOT",
    "exponential": "EXP LOG ERF",
    "sine": "SIN",
    "nothing": "COPY FROM_ID",
}
_KIND_OF = {Function[name]: kind for kind, names in _KINDS.items() for name in names.split()}


class Piece(NamedTuple):
    """It stands in the code `copies` times, and runs `runs` times in all."""

    kind: str
    copies: float
    runs: float


def pieces(step: Step) -> Iterator[Piece]:
    for group in step.groups:
        node = group[0]
        if isinstance(node, Product):
            yield from _of_product(node)
        elif isinstance(node, Pointwise | Reduction):
            size = max(node.size, node.args[0].size)
            yield from (Piece(kind, n, n * size) for kind, n in _in_loop(step, group).items())
        else:
            yield Piece("fetch" if isinstance(node, Regrouped) else "copy", 1, node.size)
    yield from (Piece("copy", 1, state.size) for state in step.states)


def _in_loop(step: Step, group: list[Node]) -> collections.Counter[str]:
    arrays = {arg for node in group for arg in node.args if arg not in group}
    arrays -= {each for each in of_kind(Constant, arrays) if each.size == 1}
    stored = [node for node in group if step.is_stored(node)]
    counts = collections.Counter(_KIND_OF.get(vars(node)["function"], "sum") for node in group)
    del counts["nothing"]
    return counts + collections.Counter(loop=group[0].size > 1, array=len(arrays) + len(stored))


def _of_product(node: Product) -> Iterator[Piece]:
    rows = node.before * node.after
    yield Piece("output", 0, node.size)
    if isinstance(node, ScaledProduct):
        yield Piece("row", 1, rows)
        yield Piece("input", 0, rows * node.contracted)
        yield Piece("tile", 0, rows * padded(node.contracted) * padded(node.produced) / TILE**2)
    else:
        tile = 1 if isinstance(node, ShiftedProduct) else kernels.sums_at_once(node)
        yield Piece("term", tile, node.size * node.contracted)
