"""The operations of a graph. A target that can write these can run every model.

A node is a vector of `size` numbers: one for each step if it has a `clock`, or else one for the
whole sequence. A vector of one number is broadcast to any size.
"""

import copy
import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.maths.graph.clocks import Clock

Operand: TypeAlias = "Node | ArrayLike"
Kind = TypeVar("Kind", bound="Node")

_serials = itertools.count()


class UnsupportedError(ValueError):
    """A layer has no form as a graph. The message is a reason, to follow the layer's name."""


class LengthError(UnsupportedError):
    def __init__(self, clocks: set[Clock]) -> None:
        super().__init__("it combines sequences of different lengths")
        self.clocks = clocks


class Type(enum.Enum):
    REAL = "numbers that differ between sequences. In a graph of integers they have 16 bits"
    WIDE = "the same, as integers of 32 bits"
    WEIGHT = "numbers that all sequences share"
    ID = "a whole number, which picks a row of a table"


class Function(enum.Enum):
    """An elementwise function. The two conditions take `a, b, then, otherwise`."""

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
    # Only for integers.
    SHIFT = enum.auto()  # To the right, which rounds down.
    SATURATE = enum.auto()  # To 16 bits.
    QUOTIENT = enum.auto()  # It rounds towards zero, and takes a divisor of 0 for 1.
    ROOT = enum.auto()  # The square root, rounded down.
    INTERPOLATE = enum.auto()  # In a table.
    INTERPOLATE_ODD = enum.auto()  # Likewise, for a function that is odd.


CONDITIONS = Function.IF_LESS, Function.IF_EQUAL


class Edge(enum.Enum):
    """What lies beyond the ends of a sequence."""

    ZEROS = enum.auto()
    MIRROR = enum.auto()
    CENTRED = enum.auto()  # Zeros, which are shared between the ends according to the length.


class Node:
    """Nodes are numbered as they are made, so `serial` gives a topological order."""

    __array_ufunc__ = None  # So that `array * node` comes here.
    role = "value"
    type = Type.REAL
    takes_id = False  # Whether its first argument may be an id.

    def __init__(self, size: int, args: Sequence["Node"] = (), clock: Clock | None = None) -> None:
        clocks = {each for each in (clock, *(arg.clock for arg in args)) if each}
        if len(clocks) > 1:
            raise LengthError(clocks)
        if any(arg.type is Type.ID for arg in args[self.takes_id :]):
            raise UnsupportedError("it computes with ids")
        self.size, self.args, self.serial = size, tuple(args), next(_serials)
        self.clock: Clock | None = clocks.pop() if clocks else None
        self.owner = ""  # The kind and number of its layer, as an identifier.

    def __add__(self, other: Operand) -> "Node":
        return Pointwise(Function.ADD, self, other)

    def __sub__(self, other: Operand) -> "Node":
        return Pointwise(Function.SUBTRACT, self, other)

    def __rsub__(self, other: Operand) -> "Node":
        return Pointwise(Function.SUBTRACT, other, self)

    def __mul__(self, other: Operand) -> "Node":
        return Pointwise(Function.MULTIPLY, self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return Pointwise(Function.DIVIDE, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def part(self, start: int, size: int) -> "Node":
        return self if size == self.size else Part(self, start, size)

    def copy(self, args: Sequence["Node"], size: int | None = None) -> "Node":
        """Return the same operation on other arguments."""
        made = copy.copy(self)
        Node.__init__(made, size or self.size, args)
        return made


class Input(Node):
    """A frame of numbers or ids. Without a clock, it is given once for the whole sequence."""

    role = "input"

    def __init__(self, size: int, clock: Clock | None, type: Type = Type.REAL) -> None:
        super().__init__(size, clock=clock)
        self.type = type


class Argument(Node):
    """Numbers that the caller gives for the whole sequence, such as a weight in training."""

    def __init__(self, size: int, type: Type = Type.WEIGHT) -> None:
        super().__init__(size)
        self.type = type


class Constant(Node):
    type = Type.WEIGHT

    def __init__(self, values: ArrayLike, role: str = "constant") -> None:
        self.values, self.role = np.asarray(values, np.float32), role
        if not np.isfinite(self.values).all():
            raise UnsupportedError("its weights are not all finite")
        super().__init__(self.values.size)


class Matrix(Constant):
    """A kernel, a core or a table. Each index of `output_axis` gets its own scale in int8."""

    def __init__(self, values: ArrayLike, role: str, output_axis: int) -> None:
        super().__init__(values, role)
        self.output_axis = output_axis

    def in_int8(self) -> tuple[NDArray[np.int8], NDArray[np.floating]]:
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

    def __init__(self, function: Function, *args: Operand) -> None:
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
    """A slice."""

    takes_id = True

    def __init__(self, x: Node, start: int, size: int) -> None:
        super().__init__(size, [x])
        self.start, self.type = start, x.type


class Gather(Node):
    """The numbers at `indices`, and zero for each -1.

    Attributes:
        grain: The indices come in consecutive runs of this length, each from a multiple of it.
    """

    def __init__(self, x: Node, indices: ArrayLike) -> None:
        self.indices = np.asarray(indices, np.int32)
        super().__init__(len(self.indices), [x])
        before, after = self.indices[:-1], self.indices[1:]
        breaks = 1 + np.flatnonzero(after != np.where(before < 0, -1, before + 1))
        starts = np.maximum(self.indices[[0, *breaks]], 0)
        self.grain = math.gcd(x.size, self.size, *breaks, *starts)


class Join(Node):
    """A concatenation."""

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


class Summary(State):
    """The "total", "peak", "mean", "first" or "history" of `source` so far, as its role says.

    A target that has the whole sequence can compute it without a loop.
    """

    def __init__(self, source: Node, role: str, needs_zeros: bool = True, steps: int = 1) -> None:
        super().__init__(steps * source.size, source.clock, role, needs_zeros)
        self.source = source


class Mean(Summary):
    """The mean of `source` over the real steps so far. A sum would lose its last digits.

    Attributes:
        lost: What rounding took from the steps so far. Without it a long mean stops moving.
    """

    def __init__(self, source: Node, mask: Node | None) -> None:
        super().__init__(source, "mean", needs_zeros=False)
        self.mask = mask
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

    may_stream = False  # If not, it needs the whole of that sequence at once.

    def __init__(self, source: Node, size: int | None = None, clock: Clock | None = None) -> None:
        if source.type is Type.ID:
            raise UnsupportedError("it computes with ids")
        super().__init__(size or source.size, clock=clock or source.clock)
        self.source = source

    def rows(self, steps: int) -> NDArray[np.integer]:
        """Return which of a source's `steps` each of its own steps holds. -1 stands for zeros."""
        raise NotImplementedError

    def places(self, steps: int) -> NDArray[np.integer]:
        """Return where its numbers lie among all those of the source, as `(its steps, size)`."""
        rows, size = self.rows(steps)[..., None], self.source.size
        return np.where(rows < 0, -1, rows * size + np.arange(size)).reshape(-1, self.size)

    def of(self, source: Node) -> "Rearranged":
        """Return the same rearrangement of another source."""
        made = copy.copy(self)
        Rearranged.__init__(made, source, self.size, self.clock)
        return made


class Reversed(Rearranged):
    """From the last step to the first."""

    def rows(self, steps: int) -> NDArray[np.integer]:
        return np.arange(steps)[::-1]


class Taps(Rearranged):
    """Step t is `width` of the source's, from `t * stride - left` on.

    Args:
        left, right: The steps of padding at the two ends. A negative `left` crops.
    """

    role = "gathered"

    def __init__(
        self,
        source: Node,
        width: int,
        stride: int = 1,
        left: int = 0,
        right: int = 0,
        edge: Edge = Edge.ZEROS,
    ) -> None:
        assert source.clock
        assert right >= 0
        clock = source.clock.changed(1, left + right - width + stride, stride)
        super().__init__(source, width * source.size, clock)
        self.width, self.stride, self.left, self.right = width, stride, left, right
        self.edge, self.type = edge, Type.WIDE if source.type is Type.WIDE else Type.REAL
        self.may_stream = left < width and not (left and edge is Edge.MIRROR)

    @property
    def is_padded(self) -> bool:
        return self.left > 0 or self.right > 0

    @property
    def is_padding(self) -> bool:
        """Whether it only adds zeros."""
        return (self.width, self.stride, self.edge) == (1, 1, Edge.ZEROS) and self.left >= 0

    @staticmethod
    def centring(width: int, stride: int, steps: int) -> int:
        """Return the `left` of `Edge.CENTRED`."""
        return max(width - 1 - (steps - 1) % stride, 0) // 2

    def rows(self, steps: int) -> NDArray[np.integer]:
        is_centred = self.edge is Edge.CENTRED
        left = self.centring(self.width, self.stride, steps) if is_centred else self.left
        starts = np.arange(0, steps + self.left + self.right - self.width + 1, self.stride)
        rows = starts[:, None] - left + np.arange(self.width)
        if self.edge is Edge.MIRROR:
            rows = steps - 1 - abs(steps - 1 - abs(rows))
        return np.where((rows < 0) | (rows >= steps), -1, rows)


class Regrouped(Rearranged):
    """The same numbers in the same order, `size` to a step. A short last step is dropped."""

    def __init__(self, source: Node, size: int) -> None:
        assert source.clock
        super().__init__(source, size, source.clock.changed(source.size, 0, size))

    def places(self, steps: int) -> NDArray[np.integer]:
        return np.arange(steps * self.source.size // self.size * self.size).reshape(-1, self.size)


class Permuted(Rearranged):
    """Step t is the source's step `order[t]`. The length is then fixed."""

    def __init__(self, source: Node, order: ArrayLike) -> None:
        super().__init__(source)
        self.order = np.asarray(order, np.int32)

    def rows(self, steps: int) -> NDArray[np.integer]:
        return self.order


class Window(Permuted):
    """A permutation of a stream's last steps. A target may keep those, and so stream after all."""


class Signal(NamedTuple):
    """What passes from layer to layer.

    Attributes:
        rank: The number of axes that Keras sees.
        mask: 1 at each real step, and 0 at padding.
        shape: That of an example, unless it is a plain vector or a plain sequence of them. It
            starts with the steps if the node has a clock. If not, the node holds all of it.
    """

    node: Node
    rank: int
    mask: Node | None = None
    shape: tuple[int | None, ...] | None = None


def side_by_side(nodes: Sequence[Kind]) -> list[tuple[Kind, int]]:
    """Return each node with its start, when they lie one after another as in a `Join`."""
    starts = itertools.accumulate((node.size for node in nodes), initial=0)
    return list(zip(nodes, starts, strict=False))
