"""Collect ONNX operators into a model, and write those that stand for a whole kernel or cell.

In a small model, starting the operators takes most of the time. So the builder remembers where a
tensor came from, and skips operators that only change a shape and later change it back.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike

from keras_ttrnn.targets.onnx.nodes import SIGMOID, TANH, Floats, FusedCell, MultipliedOut
from keras_ttrnn.targets.onnx.runtime import PRODUCER

END = 2**62  # A slice that stops here goes on to the end.
MOST_PIECES = 6  # The most that are worth slicing one by one.
FLOAT, INT32, INT64 = onnx.TensorProto.FLOAT, onnx.TensorProto.INT32, onnx.TensorProto.INT64

_OPSET, _IR_VERSION = 17, 8  # ONNX Runtime reads these from 1.13 on.
_LSTM_GATES = 0, 3, 1, 2  # Keras's, in ONNX's order. A GRU's are in the same order in both.


class OnnxBuilder:
    """Tensors are known by their names. `taken` are those of the model's inputs and outputs.

    Attributes:
        batch: A tensor of one number, the batch size. It must be set before it is needed.
        pieces: For a tensor that is others joined along the last axis, those and their sizes.
    """

    batch: str

    def __init__(self, taken: Sequence[str]) -> None:
        self.names = (name for number in itertools.count() if (name := f"t{number}") not in taken)
        self.nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, onnx.TensorProto] = {}
        self._constant_names: dict[object, str] = {}
        self._reshaped_from: dict[str, tuple[str, int]] = {}  # With the number of axes it kept.
        self._steps: dict[str, str] = {}  # From `(batch, size)` to the same as `(1, batch, size)`.
        self._foldable: set[str] = set()  # What depends on constants alone.
        self.pieces: dict[str, list[tuple[str, int]]] = {}

    def op(self, kind: str, *inputs: str, **attributes: object) -> str:
        return self.ops(1, kind, *inputs, **attributes)[0]

    def ops(self, count: int, kind: str, *inputs: str, **attributes: Any) -> list[str]:
        """Add an operator that has several outputs."""
        outputs = [next(self.names) for _ in range(count)]
        self.nodes.append(onnx.helper.make_node(kind, inputs, outputs, **attributes))
        if self._foldable.issuperset(inputs):
            self._foldable.update(outputs)
        return outputs

    def constant(self, values: ArrayLike) -> str:
        values = np.asarray(values)
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._constant_names:
            name = self._constant_names[key] = next(self.names)
            self._constants[name] = onnx.numpy_helper.from_array(values, name)
            self._foldable.add(name)
        return self._constant_names[key]

    def integers(self, *values: int) -> str:
        return self.constant(np.array(values, np.int64))

    def number(self, value: float) -> str:
        return self.constant(np.float32(value))

    def sliced(self, x: str, axis: int, start: int, stop: int = END, stride: int = 1) -> str:
        numbers = (start, stop, axis) if stride == 1 else (start, stop, axis, stride)
        return self.op("Slice", x, *map(self.integers, numbers))

    def transposed(self, x: str, *order: int) -> str:
        return x if list(order) == sorted(order) else self.op("Transpose", x, perm=order)

    def reshaped(self, x: str, *shape: int) -> str:
        """Zeros in front keep those axes. It replaces an earlier reshaping that kept them too."""
        source, kept = self._reshaped_from.get(x, (x, 0))
        x = source if shape.count(0) <= kept else x
        self._reshaped_from[y := self.op("Reshape", x, self.integers(*shape))] = x, shape.count(0)
        return y

    def from_step(self, x: str, size: int) -> str:
        """Return `(batch, size)` for `(1, batch, size)`, which is how a cell gives its states."""
        self._steps[y := self.reshaped(x, -1, size)] = x
        return y

    def as_step(self, x: str, size: int) -> str:
        return self._steps.get(x) or self.reshaped(x, 1, -1, size)

    def on_features(self, size: int, kind: str, *inputs: str, **attributes: object) -> str:
        """Add an operator that reads only the last axis, and gives `size` numbers along it."""
        varying = [x for x in inputs if x not in self._foldable]
        if varying and all(x in self._steps for x in varying):
            steps = (self._steps.get(x, x) for x in inputs)
            return self.from_step(self.op(kind, *steps, **attributes), size)
        return self.op(kind, *inputs, **attributes)

    def joined(self, pieces: list[tuple[str, int]]) -> str:
        """Join tensors along the last axis, which has these sizes."""
        names, sizes = zip(*pieces, strict=True)
        if len(pieces) == 1:
            return pieces[0][0]
        self.pieces[y := self.on_features(sum(sizes), "Concat", *names, axis=-1)] = pieces
        return y

    def part(self, x: str, start: int, size: int) -> str:
        """Slice the last axis. Of a joined tensor, only the pieces that it needs are computed."""
        pieces, offset = [], 0
        for name, own in self.pieces.get(x, []):
            first, last = max(start - offset, 0), min(start + size - offset, own)
            if (count := last - first) > 0:
                pieces.append((name if count == own else self.part(name, first, count), count))
            offset += own
        if 0 < len(pieces) <= MOST_PIECES:
            return self.joined(pieces)
        return self.on_features(size, "Slice", x, *map(self.integers, (start, start + size, -1)))

    def model(
        self, inputs: list[onnx.ValueInfoProto], outputs: list[tuple[str, onnx.ValueInfoProto]]
    ) -> onnx.ModelProto:
        names = [each.name for each in (*inputs, *(y for _, y in outputs))]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"In ONNX, two inputs or outputs cannot both be named {twice[0]!r}.")
        for name, output in outputs:
            self.nodes.append(onnx.helper.make_node("Identity", [name], [output.name]))
        used = {y.name for _, y in outputs}
        nodes = _needed(self.nodes, used)
        constants = [each for name, each in self._constants.items() if name in used]
        graph = onnx.helper.make_graph(nodes, "model", inputs, [y for _, y in outputs], constants)
        return onnx.helper.make_model(
            graph,
            producer_name=PRODUCER,
            ir_version=_IR_VERSION,
            opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        )


def _needed(nodes: Sequence[onnx.NodeProto], used: set[str]) -> list[onnx.NodeProto]:
    """Return the operators that the tensors in `used` depend on, and add to it what they read."""
    kept = []
    for node in reversed(nodes):
        if used.intersection(node.output):
            if node.op_type == "Scan":
                _trim_scan(node, used)
            elif node.op_type in ("LSTM", "GRU", "RNN") and node.output[0] not in used:
                node.output[0] = ""  # It then keeps no output for each step.
            used.update(node.input)
            kept.append(node)
    return kept[::-1]


def _trim_scan(node: onnx.NodeProto, used: set[str]) -> None:
    """Its outputs are each state's last value, and then each state's value at every step."""
    body = next(each.g for each in node.attribute if each.name == "body")
    for index in reversed(range(len(node.output) // 2, len(node.output))):
        if node.output[index] not in used:
            del node.output[index], body.output[index]
    used.update(each.name for each in body.output)
    nodes = _needed(body.node, used)
    body.CopyFrom(onnx.helper.make_graph(nodes, body.name, body.input, body.output))


def dense_kernel(b: OnnxBuilder, kernel: MultipliedOut) -> str:
    """Multiply the cores out, to `(inputs, gates * units)`.

    These operators read only constants, so ONNX Runtime runs them once, when it loads the file.
    The file thus holds each weight exactly as Keras does, which `importing/embedded.py` relies on.
    """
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


def _train(b: OnnxBuilder, cores: Sequence[Floats]) -> str:
    first, *others = cores
    matrix = b.constant(first.reshape(-1, first.shape[3 if others else 2]))
    for index, core in enumerate(others):
        left = b.reshaped(matrix, -1, len(core)) if index else matrix
        matrix = b.op("MatMul", left, b.constant(core.reshape(len(core), -1)))
    if not others:
        return matrix
    factors = [size for core in cores for size in core.shape[1:3]]  # A row's, then a column's.
    order = *range(0, len(factors), 2), *range(1, len(factors), 2)
    by_rows = b.transposed(b.reshaped(matrix, *factors), *order)
    return b.reshaped(by_rows, int(np.prod(factors[::2])), -1)


def run_cell(
    b: OnnxBuilder, cell: FusedCell, x: str, starts: Sequence[str], mask: str | None = None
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
    b: OnnxBuilder, cell: FusedCell, x: str, starts: Sequence[str], lengths: str = ""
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
    sigma, own = cell.activations
    functions = {"LSTM": [sigma, own, own], "GRU": [sigma, own], "RNN": [own]}[cell.operator]
    attributes: dict[str, object] = {"linear_before_reset": 1} if cell.reset_after else {}
    if cell.activations != (SIGMOID, TANH):
        attributes["activations"] = [each.name for each in functions]
    if lines := [each.line for each in functions if each.line]:
        attributes["activation_alpha"], attributes["activation_beta"] = zip(*lines, strict=True)
    inputs = x, *map(by_gate, cell.kernels), bias, lengths, *starts
    y, *finals = b.ops(2 + is_lstm, cell.operator, *inputs, hidden_size=shape.units, **attributes)
    return [b.reshaped(y, 0, -1, shape.units), *finals]
