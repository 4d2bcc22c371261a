"""Write a graph in ONNX's standard operators.

A node is a `(batch, size)` tensor. A loop over the steps is a `Scan`, of `(steps, batch, size)`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.graph.nodes import (
    Clock,
    Constant,
    Final,
    Function,
    Input,
    Join,
    Lookup,
    Mean,
    Node,
    Part,
    Permuted,
    Pointwise,
    Product,
    Rearranged,
    Reduction,
    Regrouped,
    Reversed,
    State,
    Type,
)
from keras_ttrnn.graph.schedule import Graph, needed, of_kind

onnx = extras.require("onnx", "onnx")

_OPSET, _IR_VERSION = 17, 8  # ONNX Runtime reads these from 1.13 on.
_FLOAT, _INT32 = onnx.TensorProto.FLOAT, onnx.TensorProto.INT32
# Any other function's operator has its name.
_OPERATORS = {Function.SUBTRACT: "Sub", Function.MULTIPLY: "Mul", Function.DIVIDE: "Div"}
_OPERATORS |= {Function.MAXIMUM: "Max", Function.MINIMUM: "Min", Function.COPY: "Identity"}
_CONDITIONS = {Function.IF_LESS: "Less", Function.IF_EQUAL: "Equal"}


def whole_model(graph: Graph, shape: tuple[Any, ...]) -> Any:
    """Return a model from `input`, of any batch and length, to `output`."""
    writer, output = _Writer(), graph.output
    x = writer.op("Reshape", "input", writer.integers(0, -1, graph.input.size))
    y = writer.output(graph, x)
    steps = "steps" if graph.takes_any_length else shape[1]
    rows = ["output_steps" if output.clock.ratios else "steps"] if output.clock else []
    inputs = [_tensor("input", [steps, *shape[2:]], graph.input)]
    return writer.model(inputs, {y: _tensor("output", [*rows, output.size])})


def window_model(graph: Graph, shape: tuple[Any, ...]) -> Any:
    """Return a model of one step, whose state is the last frames."""
    assert graph.window
    writer, size = _Writer(), graph.input.size
    older = writer.op("Slice", "state_0", *map(writer.integers, (size, graph.window * size, 1)))
    frames = writer.op(
        "Concat", older, writer.op("Reshape", "input", writer.integers(0, -1)), axis=1
    )
    y = writer.output(graph, writer.op("Reshape", frames, writer.integers(0, -1, size)))
    state = [graph.window * size]
    return writer.model(
        [_tensor("input", [1, *shape[2:]]), _tensor("state_0", state)],
        {y: _tensor("output", [graph.output.size]), frames: _tensor("next_state_0", state)},
    )


def step_model(graph: Graph, shape: tuple[Any, ...]) -> Any:
    """Return a model from one step and the states to the output so far and the next states."""
    writer, output, nodes = _Writer(), graph.output, graph.nodes
    # Programs name each state, so a mean must not gain one for its last digits.
    known: dict[Node, str] = {x.lost: writer.zeros(x.size) for x in of_kind(Mean, nodes)}
    states = [state for state in of_kind(State, nodes) if state not in known]
    sizes = [state.size for state in states]
    known |= {state: f"state_{index}" for index, state in enumerate(states)}
    known[graph.input] = writer.op("Reshape", "input", writer.integers(0, -1))
    ticks: dict[Clock | None, str] = {}  # Whether each slower clock has a step now.

    def moved(clock: Clock | None, new: str, old: str) -> str:
        return writer.op("Where", ticks[clock], new, old) if clock in ticks else new

    gathered = []
    for group in of_kind(Regrouped, nodes):
        source, held, phase = group.source, *(f"state_{len(sizes) + i}" for i in range(2))
        older = writer.op("Slice", held, *map(writer.integers, (source.size, group.size, 1)))
        known[group] = writer.op("Concat", older, *writer.values([source], known), axis=1)
        count = moved(source.clock, writer.op("Add", phase, writer.number(1)), phase)
        ticks[group.clock] = writer.op("Equal", count, writer.number(group.size // source.size))
        gathered += [moved(source.clock, known[group], held)]
        gathered += [moved(group.clock, writer.number(0), count)]
        sizes += [group.size, 1]
    nexts = zip(states, writer.values([state.next for state in states], known), strict=True)
    after = {state: moved(state.clock, new, known[state]) for state, new in nexts}
    known |= {final: after[final.source] for final in of_kind(Final, nodes)}
    (y,) = writer.values([output], known)
    y = writer.op("Unsqueeze", y, writer.integers(1)) if output.clock else y
    outputs = {y: _tensor("output", [1, output.size] if output.clock else [output.size])}
    inputs = [_tensor("input", [1, *shape[2:]], graph.input)]
    for index, (name, size) in enumerate(zip([*after.values(), *gathered], sizes, strict=True)):
        inputs.append(_tensor(f"state_{index}", [size]))
        outputs[writer.op("Identity", name)] = _tensor(f"next_state_{index}", [size])
    return writer.model(inputs, outputs)


def _tensor(name: str, shape: Sequence[Any], node: Node | None = None) -> Any:
    kind = _INT32 if node and node.type is Type.ID else _FLOAT
    return onnx.helper.make_tensor_value_info(name, kind, ["batch", *shape])


class _Writer:
    def __init__(self) -> None:
        self.sequences: dict[Node, str] = {}
        self._finals: dict[State, str] = {}
        self._nodes: list[Any] = []
        self._constants: dict[Any, Any] = {}
        self._names = (f"t{number}" for number in itertools.count())
        self._batch = self.op("Shape", "input", end=1)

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

    def model(self, inputs: list[Any], outputs: dict[str, Any]) -> Any:
        for name, output in outputs.items():
            self._nodes.append(onnx.helper.make_node("Identity", [name], [output.name]))
        graph = onnx.helper.make_graph(
            self._nodes, "model", inputs, list(outputs.values()), list(self._constants.values())
        )
        return onnx.helper.make_model(
            graph,
            producer_name="keras-ttrnn",
            ir_version=_IR_VERSION,
            opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        )

    def output(self, graph: Graph, x: str) -> str:
        """Return the graph's output for `(batch, steps, size)`."""
        self.sequences[graph.input], output = self.swapped(x), graph.output
        for states in graph.passes():
            self.scan(states)
        return self.swapped(self.sequence(output)) if output.clock else self.values([output])[0]

    def scan(self, finals: Sequence[State], rows: Sequence[Node] = ()) -> None:
        """Loop over the steps, for the last values of some states and every value of `rows`."""
        nodes = needed([*finals, *rows])
        states = of_kind(State, nodes)
        scanned = [n for n in nodes if isinstance(n, Input | Rearranged)]
        inputs = [self.zeros(state.size) for state in states]
        inputs += map(self.sequence, scanned)
        known: dict[Node, str] = {node: next(self._names) for node in (*states, *scanned)}
        body_inputs = [_tensor(name, [node.size], node) for node, name in known.items()]
        outer, self._nodes = self._nodes, []
        results = [*(state.next for state in states), *rows]
        body_outputs = [
            _tensor(self.op("Identity", name), [node.size])
            for node, name in zip(results, self.values(results, known), strict=True)
        ]
        body = onnx.helper.make_graph(self._nodes, "step", body_inputs, body_outputs)
        names = [next(self._names) for _ in results]
        scan = onnx.helper.make_node("Scan", inputs, names, body=body, num_scan_inputs=len(scanned))
        self._nodes = [*outer, scan]
        self._finals |= zip(states, names, strict=False)
        self.sequences |= zip(rows, names[len(states) :], strict=True)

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
            x = self.op("Slice", x, *map(self.integers, (-1, -(2**62), 0, -1)))
        else:
            x = self.op("Reshape", self.swapped(x), self.integers(0, -1))
            size = self.integers(node.size)
            kept = self.op("Mul", self.op("Div", self.op("Shape", x, start=1), size), size)
            x = self.op("Slice", x, self.integers(0), kept, self.integers(1))
            x = self.swapped(self.op("Reshape", x, self.integers(0, -1, node.size)))
        return self.sequences.setdefault(node, x)

    def values(self, roots: Sequence[Node], known: dict[Node, str] | None = None) -> list[str]:
        """Return a `(batch, size)` tensor for each root, and add what is computed to `known`."""
        known = {} if known is None else known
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
            return self._pointwise(node.function, args)
        if isinstance(node, Reduction):
            if node.function is Function.ADD:
                return self.op("ReduceSum", args[0], self.integers(1))
            return self.op("ReduceMax", args[0], axes=[1])
        if isinstance(node, Part):
            ends = node.start, node.start + node.size, 1
            return self.op("Slice", args[0], *map(self.integers, ends))
        if isinstance(node, Join):
            return self.op("Concat", *map(self._widened, node.args, args), axis=1)
        if isinstance(node, Lookup):
            row = self.op("Reshape", args[0], self.integers(-1))
            zero, last = (self._constant(np.int32(each)) for each in (0, node.limit - 1))
            is_known = self.op("Equal", row, self.op("Clip", row, zero, last))
            row = self.op("Where", is_known, row, zero)
            if node.rows < node.limit or node.divisor > 1:
                row = self.op("Div", row, self._constant(np.int32(node.divisor)))
                row = self.op("Mod", row, self._constant(np.int32(node.rows)))
            return self.op("Gather", args[1], row)
        assert isinstance(node, Product)
        return self._product(node, *args)

    def _pointwise(self, function: Function, args: list[str]) -> str:
        if function is Function.FROM_ID:
            return self.op("Cast", *args, to=_FLOAT)
        if function in _CONDITIONS:
            return self.op("Where", self.op(_CONDITIONS[function], *args[:2]), *args[2:])
        return self.op(_OPERATORS.get(function, function.name.capitalize()), *args)

    def _product(self, node: Product, x: str, matrix: str) -> str:
        if not isinstance(node.args[1], Constant):  # One for each example.
            matrix = self.op("Reshape", matrix, self.integers(-1, node.contracted, node.produced))
        elif node.before == node.after == 1:
            return self.op("MatMul", x, matrix)
        if node.after == 1:
            x = self.op("Reshape", x, self.integers(-1, node.before, node.contracted))
            y = self.op("MatMul", x, matrix)
        else:
            x = self.op("Reshape", x, self.integers(-1, node.contracted, node.after))
            y = self.op("MatMul", matrix, x)
        return self.op("Reshape", y, self.integers(-1, node.size))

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
