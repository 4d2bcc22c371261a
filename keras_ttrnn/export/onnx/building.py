"""Collect ONNX operators into a model, without those that it does not need.

In a small model, starting the operators takes most of the time. So this class remembers where a
tensor came from, and skips what only changes a shape and later changes it back.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn import extras

onnx = extras.require("onnx", "onnx")

END = 2**62  # Of a slice.
MOST_PIECES = 6  # That are worth slicing one by one.
FLOAT, INT32, INT64 = onnx.TensorProto.FLOAT, onnx.TensorProto.INT32, onnx.TensorProto.INT64

_OPSET, _IR_VERSION = 17, 8  # ONNX Runtime reads these from 1.13 on.


class Builder:
    """Tensors are known by their names. `taken` are those of the model's inputs and outputs.

    Attributes:
        batch: A tensor of one number, the batch size. It must be set before it is needed.
        pieces: For a tensor that is others joined along the last axis, those and their sizes.
    """

    batch: str

    def __init__(self, taken: Sequence[str]) -> None:
        self.names = (name for number in itertools.count() if (name := f"t{number}") not in taken)
        self._nodes: list[Any] = []
        self._constants: dict[str, Any] = {}
        self._constant_names: dict[object, str] = {}
        self._reshaped_from: dict[str, tuple[str, int]] = {}  # With the number of axes it kept.
        self._steps: dict[str, str] = {}  # From `(batch, size)` to the same as `(1, batch, size)`.
        self._foldable: set[str] = set()  # What depends on constants alone.
        self.pieces: dict[str, list[tuple[str, int]]] = {}

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        return self.ops(1, kind, *inputs, **attributes)[0]

    def ops(self, count: int, kind: str, *inputs: str, **attributes: Any) -> list[str]:
        """Add an operator that has several outputs."""
        outputs = [next(self.names) for _ in range(count)]
        self._nodes.append(onnx.helper.make_node(kind, inputs, outputs, **attributes))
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

    def on_features(self, size: int, kind: str, *inputs: str, **attributes: Any) -> str:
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

    @contextlib.contextmanager
    def subgraph(self) -> Iterator[list[Any]]:
        """Yield the list that collects operators meanwhile. They may read any outer tensor."""
        outer, self._nodes = self._nodes, []
        yield self._nodes
        self._nodes = outer

    def model(self, inputs: list[Any], outputs: list[tuple[str, Any]]) -> Any:
        for name, output in outputs:
            self._nodes.append(onnx.helper.make_node("Identity", [name], [output.name]))
        used = {y.name for _, y in outputs}
        nodes = _needed(self._nodes, used)
        constants = [each for name, each in self._constants.items() if name in used]
        graph = onnx.helper.make_graph(nodes, "model", inputs, [y for _, y in outputs], constants)
        return onnx.helper.make_model(
            graph,
            producer_name="keras-ttrnn",
            ir_version=_IR_VERSION,
            opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        )


def _needed(nodes: Sequence[Any], used: set[str]) -> list[Any]:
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


def _trim_scan(node: Any, used: set[str]) -> None:
    """Its outputs are each state's last value, and then each state's value at every step."""
    body = next(each.g for each in node.attribute if each.name == "body")
    for index in reversed(range(len(node.output) // 2, len(node.output))):
        if node.output[index] not in used:
            del node.output[index], body.output[index]
    used.update(each.name for each in body.output)
    nodes = _needed(body.node, used)
    body.CopyFrom(onnx.helper.make_graph(nodes, body.name, body.input, body.output))
