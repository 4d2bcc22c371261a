"""Write a graph in ONNX's standard operators.

A node is a `(batch, size)` tensor. A recurrence is a `Scan`, of `(steps, batch, size)`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.graph.clocks import Clock
from keras_ttrnn.graph.nodes import (
    Constant,
    Edge,
    Final,
    Function,
    Input,
    Join,
    Lookup,
    Node,
    Part,
    Permuted,
    Pointwise,
    Product,
    Rearranged,
    Reduction,
    Reversed,
    State,
    Take,
    Taps,
    Type,
)
from keras_ttrnn.graph.schedule import Graph, needed, of_kind

onnx = extras.require("onnx", "onnx")

_OPSET, _IR_VERSION = 17, 8  # ONNX Runtime reads these from 1.13 on.
_END = 2**62  # Of a slice.
_MOST_SLICES = 6
_FLOAT, _INT32 = onnx.TensorProto.FLOAT, onnx.TensorProto.INT32
# Any other function's operator has its name.
_OPERATORS = {Function.SUBTRACT: "Sub", Function.MULTIPLY: "Mul", Function.DIVIDE: "Div"}
_OPERATORS |= {Function.MAXIMUM: "Max", Function.MINIMUM: "Min"}
_CONDITIONS = {Function.IF_LESS: "Less", Function.IF_EQUAL: "Equal"}


def tensor(name: str, shape: Sequence[Any], node: Node | None = None) -> Any:
    kind = _INT32 if node and node.type is Type.ID else _FLOAT
    return onnx.helper.make_tensor_value_info(name, kind, ["batch", *shape])


def _needed(nodes: Sequence[Any], used: set[str]) -> list[Any]:
    """Return the operators that the tensors in `used` depend on, and add to it what they read."""
    kept = []
    for node in reversed(nodes):
        if used.intersection(node.output):
            inner = (each for attribute in node.attribute for each in attribute.g.node)
            used.update(name for each in (node, *inner) for name in each.input)
            kept.append(node)
    return kept[::-1]


class Writer:
    """Collects a model's operators. `names` are those of its inputs and then its outputs."""

    def __init__(self, names: Sequence[str]) -> None:
        self.sequences: dict[Node, str] = {}
        self.vectors: dict[Node, str] = {}
        self._finals: dict[State, str] = {}
        self._nodes: list[Any] = []
        self._before_reshaping: dict[str, str] = {}
        self._constants: dict[Any, Any] = {}
        self._names = (name for number in itertools.count() if (name := f"t{number}") not in names)
        self._batch = self.op("Shape", names[0], end=1)

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        self._nodes.append(onnx.helper.make_node(kind, inputs, [next(self._names)], **attributes))
        return str(self._nodes[-1].output[0])

    def integers(self, *values: int) -> str:
        return self._constant(np.array(values, np.int64))

    def number(self, value: float) -> str:
        return self._constant(np.float32(value))

    def zeros(self, size: int) -> str:
        return self._for_batch(self.number(0), size)

    def swapped(self, x: str) -> str:
        return self.op("Transpose", x, perm=(1, 0, 2))

    def model(self, inputs: list[Any], outputs: list[tuple[str, Any]]) -> Any:
        for name, output in outputs:
            self._nodes.append(onnx.helper.make_node("Identity", [name], [output.name]))
        used = {y.name for _, y in outputs}
        nodes = _needed(self._nodes, used)
        constants = [each for each in self._constants.values() if each.name in used]
        graph = onnx.helper.make_graph(nodes, "model", inputs, [y for _, y in outputs], constants)
        return onnx.helper.make_model(
            graph,
            producer_name="keras-ttrnn",
            ir_version=_IR_VERSION,
            opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        )

    def reshaped(self, x: str, *shape: int) -> str:
        """One reshaping takes the place of another before it, unless it copies a size from that."""
        x = x if 0 in shape else self._before_reshaping.get(x, x)
        self._before_reshaping[y := self.op("Reshape", x, self.integers(*shape))] = x
        return y

    def outputs(self, graph: Graph, inputs: Sequence[str]) -> list[str]:
        """Return the graph's outputs. A sequence is `(batch, steps, size)`, here as in `inputs`."""
        for (_, node, _), x in zip(graph.inputs, inputs, strict=True):
            if node.clock:
                self.sequences[node] = self.swapped(x)
            else:
                self.vectors[node] = x
        for states in graph.passes():
            self.scan(states)
        ends = [port.node for port in graph.outputs]
        for clock in dict.fromkeys(node.clock for node in ends if node.clock):
            rows = [y for y in ends if y.clock == clock and not isinstance(y, Input | Rearranged)]
            if rows:
                self.scan([], rows)
        return [
            self.swapped(self.sequence(y)) if y.clock else self.values([y], self.vectors)[0]
            for y in ends
        ]

    def scan(self, finals: Sequence[State], rows: Sequence[Node] = ()) -> None:
        """Loop over the steps, for the last values of some states and every value of `rows`."""
        nodes = needed([*finals, *rows])
        states = of_kind(State, nodes)
        scanned = [n for n in nodes if isinstance(n, Input | Rearranged) and n.clock]
        if not scanned:  # Then something else must count the steps.
            scanned = [Input(1, clock := next(x.clock for x in nodes if x.clock))]
            shape = self.op("Concat", self._length(clock), self._batch, self.integers(1), axis=0)
            self.sequences[scanned[0]] = self.op("Expand", self.number(0), shape)
        outside = (arg for node in nodes if node.clock for arg in node.args if not arg.clock)
        self.values([node for node in outside if not isinstance(node, Constant)], self.vectors)
        inputs = [self.zeros(state.size) for state in states]
        inputs += map(self.sequence, scanned)
        if not states:
            self._all_at_once(rows, scanned)
            return
        known: dict[Node, str] = {node: next(self._names) for node in (*states, *scanned)}
        body_inputs = [tensor(name, [node.size], node) for node, name in known.items()]
        outer, self._nodes = self._nodes, []
        results = [*(state.next for state in states), *rows]
        body_outputs = [
            tensor(self.op("Identity", name), [node.size])
            for node, name in zip(results, self.values(results, self.vectors | known), strict=True)
        ]
        body = onnx.helper.make_graph(self._nodes, "step", body_inputs, body_outputs)
        names = [next(self._names) for _ in results]
        scan = onnx.helper.make_node("Scan", inputs, names, body=body, num_scan_inputs=len(scanned))
        self._nodes = [*outer, scan]
        self._finals |= zip(states, names, strict=False)
        self.sequences |= zip(rows, names[len(states) :], strict=True)

    def _all_at_once(self, rows: Sequence[Node], scanned: Sequence[Node]) -> None:
        """Without states there need be no loop: each step counts as an example."""
        batch, first = self._batch, self.sequence(scanned[0])
        known = {x: self.reshaped(self.sequence(x), -1, x.size) for x in scanned}
        copies = self.op("Concat", self.op("Shape", first, end=1), self.integers(1), axis=0)
        known |= {
            x: self.op("Tile", self.vectors[x], copies)
            for x in needed(rows, known=self.vectors)
            if x in self.vectors and not isinstance(x, Constant)
        }
        self._batch = self.op("Shape", known[scanned[0]], end=1)
        for node, y in zip(rows, self.values(rows, known), strict=True):
            shape = self.op(
                "Concat", self.op("Shape", first, end=2), self.integers(node.size), axis=0
            )
            self.sequences[node] = self.op("Reshape", y, shape)
        self._batch = batch

    def sequence(self, node: Node) -> str:
        if node in self.sequences:
            return self.sequences[node]
        if not isinstance(node, Rearranged):
            self.scan([], [node])
            return self.sequences[node]
        x = self.sequence(node.source)
        if isinstance(node, Permuted):
            x = self.op("Gather", x, self._constant(node.order))
        elif isinstance(node, Reversed):
            x = self.op("Slice", x, *map(self.integers, (-1, -_END, 0, -1)))
        elif isinstance(node, Taps):
            x = self._taps(node, x)
        else:
            x = self.reshaped(self.swapped(x), 0, -1)
            size = self.integers(node.size)
            kept = self.op("Mul", self.op("Div", self.op("Shape", x, start=1), size), size)
            x = self.op("Slice", x, self.integers(0), kept, self.integers(1))
            x = self.swapped(self.reshaped(x, 0, -1, node.size))
        return self.sequences.setdefault(node, x)

    def _taps(self, node: Taps, x: str) -> str:
        """A few are slices, and many are gathered."""
        if node.is_padded:
            pads = self.integers(max(node.left, 0), 0, 0, node.right, 0, 0)
            pads = self._centring(node, x) if node.edge is Edge.CENTRED else pads
            x = self.op("Pad", x, pads, mode="reflect" if node.edge is Edge.MIRROR else "constant")
        first, width = max(-node.left, 0), node.width
        if (first, width, node.stride) == (0, 1, 1):
            return x
        if width <= _MOST_SLICES:
            ends = ((first + j, j + 1 - width or _END, 0, node.stride) for j in range(width))
            taps = (self.op("Slice", x, *map(self.integers, each)) for each in ends)
            return self.op("Concat", *taps, axis=2)
        stop = self.op("Sub", self.op("Shape", x, end=1), self.integers(width - 1))
        start, stride = (self._constant(np.int64(each)) for each in (first, node.stride))
        starts = self.reshaped(self.op("Range", start, self.op("Squeeze", stop), stride), -1, 1)
        x = self.op("Gather", x, self.op("Add", starts, self.integers(*range(width))))
        return self.reshaped(self.op("Transpose", x, perm=(0, 2, 1, 3)), 0, 0, node.size)

    def _centring(self, node: Taps, x: str) -> str:
        """Return the pads, which depend on what a stride leaves over of the length."""
        lefts = [node.centring(node.width, node.stride, steps) for steps in range(node.stride)]
        pads = np.array([[left, 0, 0, node.width - 1 - left, 0, 0] for left in lefts], np.int64)
        rest = self.op("Mod", self.op("Shape", x, end=1), self.integers(node.stride))
        return self.op("Gather", self._constant(pads), self.op("Squeeze", rest))

    def _length(self, clock: Clock) -> str:
        if clock.origin is None:
            return self.integers(clock.steps(0))
        x = next(name for node, name in self.sequences.items() if node.clock == clock.of_input)
        steps = self.op("Shape", x, end=1)
        for times, plus, over in clock.changes:
            steps = self.op("Add", self.op("Mul", steps, self.integers(times)), self.integers(plus))
            steps = self.op("Div", steps, self.integers(over))
        return steps

    def values(self, roots: Sequence[Node], known: dict[Node, str]) -> list[str]:
        """Return a `(batch, size)` tensor for each root, and add what is computed to `known`."""
        for node in needed(roots, known=known):
            if node not in known:
                known[node] = self._value(node, [known[arg] for arg in node.args])
        return [self._widened(node, known[node]) for node in roots]

    def _value(self, node: Node, args: list[str]) -> str:
        if isinstance(node, Constant):
            return self._constant(node.values if node.values.ndim == 2 else node.values.ravel())
        if isinstance(node, Final):
            return self._finals[node.source]
        if isinstance(node, Pointwise):
            return self._pointwise(node, args)
        if isinstance(node, Reduction):
            if node.function is Function.ADD:
                return self.op("ReduceSum", args[0], self.integers(1))
            return self.op("ReduceMax", args[0], axes=[1])
        if isinstance(node, Part):
            ends = node.start, node.start + node.size, 1
            return self.op("Slice", args[0], *map(self.integers, ends))
        if isinstance(node, Take):
            return self._take(node, *args)
        if isinstance(node, Join):
            return self.op("Concat", *map(self._widened, node.args, args), axis=1)
        if isinstance(node, Lookup):
            row = self.reshaped(args[0], -1)
            zero, last = (self._constant(np.int32(each)) for each in (0, node.limit - 1))
            is_known = self.op("Equal", row, self.op("Clip", row, zero, last))
            row = self.op("Where", is_known, row, zero)
            if node.rows < node.limit or node.divisor > 1:
                row = self.op("Div", row, self._constant(np.int32(node.divisor)))
                row = self.op("Mod", row, self._constant(np.int32(node.rows)))
            return self.op("Gather", args[1], row)
        assert isinstance(node, Product)
        return self._product(node, *args)

    def _take(self, node: Take, x: str) -> str:
        """It moves whole runs. Zeros are a run behind the last."""
        grain, count = node.grain, node.args[0].size // node.grain
        x = self.reshaped(x, -1, count, grain) if grain > 1 else x
        if node.indices.min() < 0:
            x = self.op(
                "Pad", x, self.integers(*((0, 0, 0, 0, 1, 0) if grain > 1 else (0, 0, 0, 1)))
            )
        x = self.op("Gather", x, self._constant(node.indices[::grain] // grain), axis=1)
        return self.reshaped(x, -1, node.size) if grain > 1 else x

    def _pointwise(self, node: Pointwise, args: list[str]) -> str:
        function, other = node.function, node.args[-1]
        if function is Function.COPY:
            return self._widened(other, *args)
        if (
            function is Function.MAXIMUM
            and isinstance(other, Constant)
            and other.size == 1
            and not other.values.any()
        ):
            return self.op("Relu", args[0])
        if function is Function.FROM_ID:
            return self.op("Cast", *args, to=_FLOAT)
        if function in _CONDITIONS:
            return self.op("Where", self.op(_CONDITIONS[function], *args[:2]), *args[2:])
        return self.op(_OPERATORS.get(function, function.name.capitalize()), *args)

    def _product(self, node: Product, x: str, matrix: str) -> str:
        x = self._widened(node.args[0], x)
        if not isinstance(node.args[1], Constant):  # One for each example.
            matrix = self.reshaped(matrix, -1, node.contracted, node.produced)
        elif node.before == node.after == 1:
            return self.op("MatMul", x, matrix)
        if node.after == 1:
            x = self.reshaped(x, -1, node.before, node.contracted)
            y = self.op("MatMul", x, matrix)
        else:
            x = self.reshaped(x, -1, node.contracted, node.after)
            y = self.op("MatMul", matrix, x)
        return self.reshaped(y, -1, node.size)

    def _widened(self, node: Node, name: str) -> str:
        return self._for_batch(name, node.size) if isinstance(node, Constant) else name

    def _for_batch(self, x: str, size: int) -> str:
        return self.op("Expand", x, self.op("Concat", self._batch, self.integers(size), axis=0))

    def _constant(self, values: Any) -> str:
        values = np.asarray(values)
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._constants:
            self._constants[key] = onnx.numpy_helper.from_array(values, next(self._names))
        return str(self._constants[key].name)
