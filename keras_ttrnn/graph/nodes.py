"""The operations of a graph. A target that can write these can run every model.

A node is a vector of `size` numbers: one for each step if it has a `clock`, or else one for the
whole sequence. A vector of one number stands for any size.
"""

import enum
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

_serials = itertools.count()


class UnsupportedError(ValueError):
    """The message is a reason, which follows a layer's name."""


class Type(enum.Enum):
    REAL = "numbers that each sequence has its own of. In a graph of integers they have 16 bits"
    WIDE = "the same, as integers of 32 bits"
    WEIGHT = "numbers that all sequences share"
    ID = "a whole number, which picks a row of a table"


class Function(enum.Enum):
    """Of each number in turn. The two conditions take `a, b, then, otherwise`."""

    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    ABS = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    SQRT = enum.auto()
    ERF = enum.auto()
    SIN = enum.auto()
    TANH = enum.auto()
    SIGMOID = enum.auto()
    IF_LESS = enum.auto()
    IF_EQUAL = enum.auto()
    COPY = enum.auto()
    FROM_ID = enum.auto()
    # Of integers alone.
    SHIFT = enum.auto()  # To the right, which rounds down.
    SATURATE = enum.auto()  # To 16 bits.
    QUOTIENT = enum.auto()  # It rounds towards zero, and takes a divisor of 0 for 1.
    ROOT = enum.auto()  # The square root, rounded down.
    INTERPOLATE = enum.auto()  # In a table.
    INTERPOLATE_ODD = enum.auto()  # Likewise, for a function that is odd.


@dataclass(frozen=True)
class Clock:
    """The steps of a sequence.

    Attributes:
        declared: The input's length, if the model fixes it.
        ratios: Each multiplies that length, and rounds it down.
    """

    declared: int | None
    ratios: tuple[Fraction, ...] = ()

    @property
    def rate(self) -> Fraction:
        """Its steps for each of the input's."""
        return math.prod(self.ratios, start=Fraction(1))

    def steps(self, of_input: int) -> int:
        for ratio in self.ratios:
            of_input = math.floor(of_input * ratio)
        return of_input


class Node:
    """Nodes are numbered as they are made, which is an order in which they can be computed."""

    __array_ufunc__ = None  # So that `array * node` comes here.
    role = "value"
    type = Type.REAL
    takes_id = False  # As its first argument.

    def __init__(self, size: int, args: Sequence["Node"] = (), clock: Clock | None = None) -> None:
        clocks = {each for each in (clock, *(arg.clock for arg in args)) if each}
        if len(clocks) > 1:
            raise UnsupportedError("it combines sequences of different lengths")
        if any(arg.type is Type.ID for arg in args[self.takes_id :]):
            raise UnsupportedError("it computes with ids")
        self.size, self.args, self.serial = size, tuple(args), next(_serials)
        self.clock: Clock | None = clocks.pop() if clocks else None
        self.owner = ""  # The kind and number of its layer, as an identifier.

    def __add__(self, other: Any) -> "Node":
        return Pointwise(Function.ADD, self, other)

    def __sub__(self, other: Any) -> "Node":
        return Pointwise(Function.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Node":
        return Pointwise(Function.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Node":
        return Pointwise(Function.MULTIPLY, self, other)

    def __truediv__(self, other: Any) -> "Node":
        return Pointwise(Function.DIVIDE, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def part(self, start: int, size: int) -> "Node":
        return self if size == self.size else Part(self, start, size)


class Input(Node):
    """One frame, or one id."""

    def __init__(self, size: int, clock: Clock, type: Type = Type.REAL) -> None:
        super().__init__(size, clock=clock)
        self.type = type


class Argument(Node):
    """Numbers that the caller gives for the whole sequence, such as a weight in training."""

    def __init__(self, size: int, type: Type = Type.WEIGHT) -> None:
        super().__init__(size)
        self.type = type


class Constant(Node):
    type = Type.WEIGHT

    def __init__(self, values: Any, role: str = "constant") -> None:
        self.values, self.role = np.asarray(values, np.float32), role
        if not np.isfinite(self.values).all():
            raise UnsupportedError("its weights are not all finite")
        super().__init__(self.values.size)


class Matrix(Constant):
    """A kernel, a core or a table. Each index of `output_axis` gets its own scale in int8."""

    def __init__(self, values: Any, role: str, output_axis: int) -> None:
        super().__init__(values, role)
        self.output_axis = output_axis

    def in_int8(self) -> tuple[Any, Any]:
        peaks = np.abs(self.values).max(1 - self.output_axis, keepdims=True)
        scales = np.maximum(peaks / 127, np.finfo(np.float32).tiny)
        return np.rint(self.values / scales).astype(np.int8), scales.ravel()


class Pointwise(Node):
    """A function of each number. Numbers and arrays among the arguments become constants.

    Attributes:
        is_rounded: Whether it must be rounded to float32 on its own, as Keras does, and not be
            fused with the next operation. That matters before a test of equality.
        table: What the function interpolates in, if it does.
    """

    is_rounded = False
    table: Constant | None = None

    def __init__(self, function: Function, *args: Any) -> None:
        self.function, self.takes_id = function, function is Function.FROM_ID
        nodes = [arg if isinstance(arg, Node) else Constant(arg) for arg in args]
        sizes = {node.size for node in nodes}
        if len(sizes - {1}) > 1:
            raise UnsupportedError("it has values for each step, where one for each feature can be")
        super().__init__(max(sizes), nodes)
        if function is Function.COPY and nodes[0].type is Type.WIDE:
            self.type = Type.WIDE


class Reduction(Node):
    """The `ADD` or `MAXIMUM` of all a vector's numbers."""

    def __init__(self, function: Function, x: Node) -> None:
        super().__init__(1, [x])
        self.function = function


class Part(Node):
    def __init__(self, x: Node, start: int, size: int) -> None:
        super().__init__(size, [x])
        self.start, self.type = start, x.type


class Join(Node):
    def __init__(self, *parts: Node) -> None:
        super().__init__(sum(part.size for part in parts), parts)


class Product(Node):
    """A step of a plan: `(before, contracted, after)` to `(before, produced, after)`.

    Args:
        is_transposed: Whether the matrix is `(produced, contracted)`, and not the reverse. By
            default it is if `after` is over 1, so that both operands are row-major.
    """

    def __init__(
        self,
        x: Node,
        matrix: Node,
        before: int = 1,
        after: int = 1,
        is_transposed: bool | None = None,
    ) -> None:
        self.before, self.after = before, after
        self.is_transposed = after > 1 if is_transposed is None else is_transposed
        self.contracted = x.size // (before * after)
        self.produced = matrix.size // self.contracted
        super().__init__(before * self.produced * after, [x, matrix])


class Outer(Node):
    """The gradient of a product's matrix: a sum over `before` and `after` of outer products.

    It is `(rows, columns)`, of arguments that are `(before, rows, after)` and
    `(before, columns, after)`.
    """

    def __init__(self, left: Node, right: Node, before: int, after: int) -> None:
        self.before, self.after = before, after
        self.rows, self.columns = (each.size // (before * after) for each in (left, right))
        super().__init__(self.rows * self.columns, [left, right])


class Lookup(Node):
    """Row `id // divisor % rows` of a table. Ids are to be below `limit`."""

    takes_id = True

    def __init__(self, ids: Node, table: Constant, limit: int, divisor: int = 1) -> None:
        self.rows, size = table.values.shape
        super().__init__(size, [ids, table])
        self.limit, self.divisor = limit, divisor


class State(Node):
    """Zeros at the first step, and then what `next` was a step before.

    Attributes:
        needs_zeros: False if nothing depends on those zeros, so that integers need not span them.
    """

    next: Node

    def __init__(self, size: int, clock: Clock | None, role: str, needs_zeros: bool = True) -> None:
        super().__init__(size, clock=clock)
        self.role, self.needs_zeros = role, needs_zeros


class Mean(State):
    """The mean of `source` over the real steps so far. A sum would lose its last digits.

    Attributes:
        lost: What rounding took from the steps so far. Without it a long mean stops moving.
    """

    def __init__(self, source: Node, mask: Node | None) -> None:
        super().__init__(source.size, source.clock, "mean", needs_zeros=False)
        self.source, self.mask = source, mask
        count, self.lost = State(1, self.clock, "count"), State(self.size, self.clock, "lost")
        count.next = count + (1 if mask is None else mask)
        change = self.lost + (source - self - self.lost) / count.next
        if mask is not None:
            change = Pointwise(Function.IF_EQUAL, mask, 0, self.lost, change)
        self.next = self + change
        self.lost.next = change - (self.next - self)


class Final(Node):
    """A state after the last step."""

    def __init__(self, source: State) -> None:
        super().__init__(source.size)
        self.source = source


class Rearranged(Node):
    """Another sequence's numbers at other steps."""

    may_stream = False  # Or it takes the whole of that sequence.

    def __init__(self, source: Node, size: int | None = None) -> None:
        assert source.clock
        clock = source.clock
        if size is not None:
            clock = Clock(clock.declared, (*clock.ratios, Fraction(source.size, size)))
        super().__init__(size or source.size, clock=clock)
        self.source = source


class Reversed(Rearranged):
    """From the last step to the first."""


class Regrouped(Rearranged):
    """The same numbers in the same order, `size` to a step. A short last step is dropped."""

    role = "gathered"

    def __init__(self, source: Node, size: int) -> None:
        super().__init__(source, size)
        self.may_stream = size % source.size == 0


class Permuted(Rearranged):
    """Step t is the source's step `order[t]`. The length is then fixed."""

    def __init__(self, source: Node, order: Any) -> None:
        super().__init__(source)
        self.order = np.asarray(order, np.int32)


class Window(Permuted):
    """A permutation of a stream's last steps. A target may keep those, and so stream after all."""


class Signal(NamedTuple):
    """What passes from layer to layer.

    Attributes:
        rank: The number of axes that Keras sees.
        mask: 1 at each real step, and 0 at padding.
    """

    node: Node
    rank: int
    mask: Node | None = None
