"""Write ONNX's `LSTM`, `GRU` and `RNN`, and the operators that multiply cores out.

The latter read only constants, so ONNX Runtime runs them once, when it loads the file. The file
thus holds each weight exactly as Keras does, which `importing/embedded.py` relies on.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_ttrnn.export.lowering.fusing import SIGMOID, TANH, Floats, FusedCell, MultipliedOut
from keras_ttrnn.export.onnx.building import FLOAT, INT32, INT64, Builder

_LSTM_GATES = 0, 3, 1, 2  # Keras's, in ONNX's order. A GRU's are in the same order in both.


def dense_kernel(b: Builder, kernel: MultipliedOut) -> str:
    """Return `(inputs, gates * units)`."""
    shape = kernel.shape
    trains = [_train(b, cores) for cores in kernel.trains]
    matrix = b.op("Concat", *trains, axis=1) if trains[1:] else trains[0]
    if shape.train.rows > shape.inputs:
        matrix = b.sliced(matrix, 0, 0, shape.inputs)
    if shape.trains * shape.train.columns > shape.gates * shape.stride:
        matrix = b.sliced(matrix, 1, 0, shape.gates * shape.stride)
    if shape.stride > shape.units:
        gates = b.sliced(b.reshaped(matrix, 0, shape.gates, -1), 2, 0, shape.units)
        matrix = b.reshaped(gates, 0, -1)
    return matrix


def _train(b: Builder, cores: Sequence[Floats]) -> str:
    first, *others = cores
    matrix = b.constant(first.reshape(-1, first.shape[3 if others else 2]))
    for index, core in enumerate(others):
        left = b.reshaped(matrix, -1, len(core)) if index else matrix
        matrix = b.op("MatMul", left, b.constant(core.reshape(len(core), -1)))
    factors = [size for core in cores for size in core.shape[1:3]]  # A row's, then a column's.
    if not others:
        return matrix
    order = *range(0, len(factors), 2), *range(1, len(factors), 2)
    by_rows = b.transposed(b.reshaped(matrix, *factors), *order)
    return b.reshaped(by_rows, int(np.prod(factors[::2])), -1)


def run(
    b: Builder, cell: FusedCell, x: str, starts: Sequence[str], mask: str | None = None
) -> list[str]:
    """Return the outputs, and then the final states. All are `(steps or 1, batch, size)`."""
    if mask is None:
        return _operator(b, cell, x, starts)
    # The operator takes only padding at the end. So the real steps move to the front, in order.
    is_real = b.op("Not", b.op("Equal", b.reshaped(mask, 0, 0), b.number(0)))
    ones, zero = b.op("Cast", is_real, to=INT64), b.constant(np.int64(0))
    _, order = b.ops(2, "TopK", b.op("Cast", is_real, to=FLOAT), b.op("Shape", x, end=1), axis=0)
    counts = b.op("CumSum", ones, zero)
    lengths = b.op("Gather", counts, b.constant(np.int64(-1)))
    examples = b.op("Range", zero, b.op("Squeeze", b.batch), b.constant(np.int64(1)))

    def at(steps: str, sequence: str, size: int) -> str:
        rows = b.op("Add", b.op("Mul", steps, b.batch), examples)
        return b.op("Gather", b.reshaped(sequence, -1, size), rows)

    shape = cell.kernels[0].shape
    taken = b.op("Cast", b.op("Max", lengths, b.integers(1)), to=INT32)
    y, *finals = _operator(b, cell, at(order, x, shape.inputs), starts, taken)
    sizes = b.op("Concat", b.integers(1), b.batch, b.integers(shape.units), axis=0)
    starts = starts or [b.op("Expand", b.number(0), sizes)] * len(finals)
    is_empty = b.reshaped(b.op("Equal", lengths, zero), -1, 1)
    return [
        at(counts, b.op("Concat", starts[0], y, axis=0), shape.units),
        *(b.op("Where", is_empty, *pair) for pair in zip(starts, finals, strict=True)),
    ]


def _operator(
    b: Builder, cell: FusedCell, x: str, starts: Sequence[str], lengths: str = ""
) -> list[str]:
    shape, is_lstm = cell.kernels[0].shape, cell.operator == "LSTM"

    def in_order(x: str) -> str:
        """Reorder the gates along the columns."""
        if not is_lstm:
            return x
        return b.op("Gather", b.reshaped(x, 0, 4, -1), b.integers(*_LSTM_GATES), axis=1)

    def by_gate(kernel: MultipliedOut) -> str:
        rows = b.reshaped(in_order(dense_kernel(b, kernel)), 1, kernel.shape.inputs, -1)
        return b.transposed(rows, 0, 2, 1)

    bias = ""
    if cell.bias is not None:
        bias = b.reshaped(in_order(b.constant(cell.bias)), 1, -1)
        if len(cell.bias) == 1:
            bias = b.op("Pad", bias, b.integers(0, 0, 0, cell.bias.size))
    inputs = x, *map(by_gate, cell.kernels), bias, lengths, *starts
    y, *finals = b.ops(2 + is_lstm, cell.operator, *inputs, **_attributes(cell))
    return [b.reshaped(y, 0, -1, shape.units), *finals]


def _attributes(cell: FusedCell) -> dict[str, Any]:
    sigma, own = cell.activations
    functions = {"LSTM": [sigma, own, own], "GRU": [sigma, own], "RNN": [own]}[cell.operator]
    attributes: dict[str, Any] = {"hidden_size": cell.kernels[0].shape.units}
    if cell.activations != (SIGMOID, TANH):
        attributes["activations"] = [each.name for each in functions]
    if lines := [each.line for each in functions if each.line]:
        attributes["activation_alpha"], attributes["activation_beta"] = zip(*lines, strict=True)
    return attributes | ({"linear_before_reset": 1} if cell.reset_after else {})
