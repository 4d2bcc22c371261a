"""The nodes that only the ONNX writer knows, and the estimate that says when to use them.

ONNX Runtime takes about a microsecond to start any operator, so one dense product usually beats
the few small ones of a train, and its `LSTM` beats a loop over a cell's arithmetic. The file still
holds only the cores: the runtime multiplies them out when it loads it.
"""

import contextvars
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.interpreter import evaluate
from keras_ttrnn.maths.graph.nodes import Constant, Function, Input, Matrix, Node, Pointwise
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.maths.tt.decomposition import to_matrix
from keras_ttrnn.maths.tt.plans import MAX_MERGED_SIZE, Plan, Step
from keras_ttrnn.maths.tt.shapes import KernelShape

Floats = NDArray[np.float32]

IS_ON = contextvars.ContextVar("IS_ON", default=False)  # Whether lowering may use these nodes.

# Times in ONNX Runtime, counted in the multiply-adds that a dense product does meanwhile. They are
# set high, so that a train stays a train only where it wins at every batch size.
_PRODUCT = 30_000  # To start one product of a plan, with the operators that reshape its operand.
_MATRIX = 1000  # To start each of a stack of small products.
_MULTIPLY_ADD = 1.3
_NUMBER = 10  # To read or write one number.
LOOP_STEP = 200_000  # One step of a `Scan` over a cell's gates.


def is_faster_dense(kernels: Sequence[tuple[KernelShape, Plan]], overhead: int = 0) -> bool:
    """Whether to multiply these kernels out. `overhead` is what keeping their cores adds."""
    sizes = [shape.inputs * shape.gates * shape.units for shape, _ in kernels]
    as_trains = overhead + sum(
        shape.trains * _time(step) for shape, plan in kernels for step in plan.steps
    )
    is_dense = all(shape.train.cores == 1 for shape, _ in kernels)
    return is_dense or (sum(sizes) <= as_trains and max(sizes) <= MAX_MERGED_SIZE)


def _time(step: Step) -> float:
    starts = _PRODUCT + (_MATRIX * step.before if step.after > 1 else 0)
    moves = _NUMBER * (step.operand_size + step.result_size)
    return starts + moves + _MULTIPLY_ADD * step.operations / 2


class MultipliedOut(Constant):
    """A dense kernel, of which the file holds the cores. Each core has four axes."""

    def __init__(self, shape: KernelShape, trains: list[list[Floats]]) -> None:
        super().__init__(shape.unpad(list(map(to_matrix, trains))), "kernel")
        self.shape, self.trains = shape, trains


class Core(Matrix):
    """A core as a matrix: its axes in this order, in so many rows. The file holds the core."""

    def __init__(
        self, core: Floats, order: Sequence[int], rows: int, role: str, output_axis: int
    ) -> None:
        super().__init__(core.transpose(order).reshape(rows, -1), role, output_axis)
        self.core, self.order = core, order


class Windowed(Pointwise):
    """A copy of a convolution's or a pooling's result, which one operator can get from `source`.

    Args:
        pads: The steps of padding at the two ends. None is "same" with a stride.
        weights: A convolution's kernel, `(width * channels of a group, filters)`, and any bias.
    """

    def __init__(
        self,
        result: Node,
        source: Node,
        operator: str,
        width: int,
        pads: tuple[int, int] | None,
        stride: int = 1,
        dilation: int = 1,
        weights: Sequence[Constant] = (),
    ) -> None:
        super().__init__(Function.COPY, result)
        self.source, self.operator, self.weights = source, operator, weights
        self.width, self.pads, self.stride, self.dilation = width, pads, stride, dilation


class CellActivation(NamedTuple):
    """By ONNX's name, with the slope and the offset if it takes them."""

    name: str
    line: tuple[float, float] | None = None


SIGMOID, TANH = CellActivation("Sigmoid"), CellActivation("Tanh")
_POINTS = np.linspace(-8, 8, 33)
_ACTIVATIONS = {
    SIGMOID: 1 / (1 + np.exp(-_POINTS)),
    TANH: np.tanh(_POINTS),
    CellActivation("Relu"): np.maximum(_POINTS, 0),
    CellActivation("Softsign"): _POINTS / (1 + abs(_POINTS)),
    CellActivation("Affine", (1.0, 0.0)): _POINTS,
    **{
        CellActivation("HardSigmoid", (a, 0.5)): np.clip(a * _POINTS + 0.5, 0, 1)
        for a in (0.2, 1 / 6)
    },
}


def fused_activation(form: Callable[[Node], Node]) -> CellActivation | None:
    """Recognise it by its values, since versions of Keras differ in what a name means."""
    values = evaluate(form(Constant(_POINTS)), {})
    return next((x for x, own in _ACTIVATIONS.items() if np.allclose(values, own, atol=1e-6)), None)


@dataclass(frozen=True)
class FusedCell:
    """A cell over a whole sequence, as ONNX's `LSTM`, `GRU` or `RNN`.

    Attributes:
        activations: The gates' function, and the cell's own.
        bias: None, or one or two rows.
    """

    operator: str
    kernels: tuple[MultipliedOut, MultipliedOut]
    bias: Floats | None
    activations: tuple[CellActivation, CellActivation]
    reset_after: bool


@dataclass(eq=False)
class CellCall:
    """A use of a fused cell. The graph is cut here: it takes the results as further inputs.

    Attributes:
        results: The output of each step, and then the final states.
    """

    cell: FusedCell
    x: Node
    mask: Node | None
    starts: Sequence[Node]
    results: Sequence[Node] = ()

    @property
    def operands(self) -> list[Node]:
        return [self.x, *self.starts, *([self.mask] if self.mask else [])]

    def on(self, nodes: Mapping[Node, Node]) -> "CellCall":
        """Return the same call, with other nodes in place of its own."""
        starts, results = ([nodes[x] for x in each] for each in (self.starts, self.results))
        return CellCall(self.cell, nodes[self.x], self.mask and nodes[self.mask], starts, results)


class CellResult(Input):
    def __init__(self, call: CellCall, is_sequence: bool) -> None:
        super().__init__(call.cell.kernels[0].shape.units, call.x.clock if is_sequence else None)
        self.call = call


def cell_calls(roots: Sequence[Node]) -> list[CellCall]:
    """Return the calls of fused cells that the roots depend on, however indirectly."""
    calls: dict[CellCall, None] = {}
    while roots:
        found = (each.call for each in of_kind(CellResult, needed(roots, within_loop=False)))
        new = dict.fromkeys(call for call in found if call not in calls)
        calls, roots = calls | new, [node for call in new for node in call.operands]
    return list(calls)
