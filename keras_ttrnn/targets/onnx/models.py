"""A graph as an ONNX model: of whole sequences, or of one step with its states outside.

The file of an imported model has the names, axes and types of the file that it came from.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Final, Node, State, Taps, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port, of_kind
from keras_ttrnn.targets.onnx.building import FLOAT, INT32, OnnxBuilder
from keras_ttrnn.targets.onnx.nodes import CellCall, cell_calls
from keras_ttrnn.targets.onnx.runtime import FIXED, OnnxPort, Signature, paired
from keras_ttrnn.targets.onnx.writing import OnnxWriter, tensor

_MOST_STACKED = 16  # The most states in one tensor that are worth taking apart one by one.


def whole_model(
    graph: Graph, fused: Graph | None = None, imported: Signature | None = None
) -> onnx.ModelProto:
    """Return a model of any batch.

    Args:
        fused: The same model with fused cells, to write in its place.
        imported: The ports to give it, if it came from a file.
    """
    signature, written = imported or _own_signature(graph), fused or graph
    calls = cell_calls([port.node for port in written.outputs])
    if not graph.has_one_of_each and streams.is_short(graph):
        written, calls = _unrolled(written, calls)
    b = OnnxBuilder([port.name for port in (*signature.inputs, *signature.outputs)])
    inputs = _paired(written.inputs, signature.inputs)
    lead = inputs[0][1]
    at = lead.order.index(0) if [0] in (lead.axes or []) else None
    b.batch = b.integers(1) if at is None else b.op("Shape", lead.name, start=at, end=at + 1)
    known = {own.node: _as_input(b, own, port, bool(imported)) for own, port in inputs}
    writer, outputs = OnnxWriter(b, known, calls), _paired(written.outputs, signature.outputs)
    results = {port.name: _as_output(b, y, port, writer.value(y.node)) for y, port in outputs}
    settings = [port for port in signature.inputs if port.value is not None]
    first = max(signature.outputs, key=lambda port: bool(port.axes)).name  # Not a scalar.
    for setting in settings:
        results[first] = _guarded(b, results[first], setting)
    model = b.model(
        list(map(_declared, signature.inputs)),
        [(results[port.name], _declared(port)) for port in signature.outputs],
    )
    fixed = {name: size for pair in inputs for name, size in _fixed_sizes(*pair).items()}
    values = {port.name: port.value for port in settings}
    if imported and (fixed or values):
        onnx.helper.set_model_props(model, {FIXED: json.dumps({**fixed, **values})})
    return model


def _own_signature(graph: Graph) -> Signature:
    """One input and one output take any length, even if the model declares one."""
    inputs, outputs = _named(graph)

    def declared(port: Port) -> OnnxPort:
        shape, clock = list[Any](port.shape), port.node.clock
        is_free = graph.has_one_of_each and (port in outputs or graph.takes_any_length(clock))
        if clock and clock.origin is not None and (is_free or shape[0] is None):
            shape[0] = f"{port.name}_steps" if clock.changes else "steps"
            shape[0] += f"_{clock.origin}" if graph.clocks[1:] and not clock.changes else ""
        dtype = "int32" if port.node.type is Type.ID else "float32"
        return OnnxPort(port.name, dtype, ["batch", *shape]).in_keras_order()

    return Signature(list(map(declared, inputs)), list(map(declared, outputs)))


def _paired(own: Sequence[Port], ports: Sequence[OnnxPort]) -> list[tuple[Port, OnnxPort]]:
    by_name = paired((each.name for each in own), ports)
    return [(each, by_name[each.name]) for each in own]


def _unrolled(graph: Graph, calls: list[CellCall]) -> tuple[Graph, list[CellCall]]:
    """Unroll around fused cells: their results count as inputs, and their operands as outputs."""
    whole = Graph(
        (*graph.inputs, *(Port.of("", y) for call in calls for y in call.results)),
        (*graph.outputs, *(Port.of("", x) for call in calls for x in call.operands)),
    )
    flat = streams.unrolled(whole)
    pairs = zip(whole.inputs + whole.outputs, flat.inputs + flat.outputs, strict=True)
    new = {old.node: port.node for old, port in pairs}
    inputs, outputs = flat.inputs[: len(graph.inputs)], flat.outputs[: len(graph.outputs)]
    return Graph(inputs, outputs), [call.on(new) for call in calls]


def _window_model(window: int, graph: Graph) -> onnx.ModelProto:
    """Return a model of one step, whose state is the last frames."""
    b, size, state = OnnxBuilder(["input"]), graph.input.size, window * graph.input.size
    b.batch = b.op("Shape", "input", end=1)
    frames = b.op("Concat", b.sliced("state_0", 1, size), b.reshaped("input", 0, -1), axis=1)
    steps = b.transposed(b.reshaped(frames, 0, -1, size), 1, 0, 2)
    y = OnnxWriter(b, {graph.input: steps}, cell_calls([graph.output])).value(graph.output)
    return b.model(
        [tensor("input", [1, *graph.inputs[0].shape[1:]]), tensor("state_0", [state])],
        [(y, tensor("output", [graph.output.size])), (frames, tensor("next_state_0", [state]))],
    )


def step_model(graph: Graph, fused: Graph) -> onnx.ModelProto:
    """Return a model from one step and the states to the outputs so far and the next states."""
    if graph.window:
        return _window_model(graph.window, fused)
    (inputs, outputs), nodes = _named(graph), graph.nodes
    b = OnnxBuilder([port.name for port in (*inputs, *outputs)])
    b.batch = b.op("Shape", inputs[0].name, end=1)
    states, windows = of_kind(State, nodes), of_kind(Taps, nodes)
    # A mean's rounding error comes last, so that the other states' numbers do not depend on it.
    holders: list[tuple[Node, str]] = [(state, state.role) for state in states]
    holders += [(taps, role) for taps in windows for role in ("frames", "phase")]
    holders.sort(key=lambda holder: holder[1] == "lost")
    names = {holder: f"state_{index}" for index, holder in enumerate(holders)}
    known: dict[Node, str] = {state: names[state, state.role] for state in states}
    known |= {port.node: b.reshaped(port.name, 0, -1) for port in inputs}
    writer, after = OnnxWriter(b, known, is_one_step=True), dict[str, str]()
    ticks: dict[Clock | None, str] = {}  # Whether each slower clock has a step now.

    def moved(clock: Clock | None, new: str, old: str) -> str:
        return b.op("Where", ticks[clock], new, old) if clock in ticks else new

    for taps in windows:
        source, held, phase = taps.source, names[taps, "frames"], names[taps, "phase"]
        known[taps] = b.op("Concat", b.sliced(held, 1, source.size), writer.value(source), axis=1)
        count = moved(source.clock, b.op("Add", phase, b.number(1)), phase)
        ticks[taps.clock] = b.op("Equal", count, b.number(taps.width - taps.left))
        after[held] = moved(source.clock, known[taps], held)
        after[phase] = moved(taps.clock, b.number(taps.width - taps.left - taps.stride), count)
    for state in states:
        after[known[state]] = moved(state.clock, writer.value(state.next), known[state])
    known |= {final: after[known[final.source]] for final in of_kind(Final, nodes)}
    taken = [tensor(x.name, _of_one_step(x), x.node) for x in inputs]
    results = [
        (b.reshaped(writer.value(y.node), -1, *shape), tensor(y.name, shape))
        for y, shape in zip(outputs, map(_of_one_step, outputs), strict=True)
    ]
    for (node, role), name in names.items():
        shape = [1 if role == "phase" else node.size]
        taken.append(tensor(name, shape))
        results.append((after[name], tensor(f"next_{name}", shape)))
    return b.model(taken, results)


def _named(graph: Graph) -> tuple[Sequence[Port], Sequence[Port]]:
    if graph.has_one_of_each:
        return [graph.inputs[0]._replace(name="input")], [graph.outputs[0]._replace(name="output")]
    return graph.inputs, graph.outputs


def _of_one_step(port: Port) -> list[Any]:
    return [1, *port.shape[1:]] if port.node.clock else list(port.shape)


def _declared(port: OnnxPort) -> onnx.ValueInfoProto:
    """Return its declaration. A free size that had no name in the original file has none here."""
    shape: list[Any] = port.shape or [None for _ in port.axes or []]
    sizes = [None if size == f"{port.name}[{axis}]" else size for axis, size in enumerate(shape)]
    return onnx.helper.make_tensor_value_info(port.name, _type(port), sizes)


def _fixed_sizes(own: Port, port: OnnxPort) -> dict[str, int]:
    """Return the axes that the file declares free, and for which the model has one size."""
    sizes = ((None, *own.shape)[axis] for (axis,) in port.axes or [])
    return {
        x: size for x, size in zip(port.shape, sizes, strict=True) if isinstance(x, str) and size
    }


def _as_input(b: OnnxBuilder, own: Port, port: OnnxPort, is_strict: bool) -> str:
    """Return an input as its node's tensor. With `is_strict`, another length is an error."""
    node, x, order = own.node, port.name, port.order
    if _type(port) != (kind := INT32 if node.type is Type.ID else FLOAT):
        x = b.op("Cast", x, to=kind)
    if len(order) > len(port.shape):
        x = b.op("Unsqueeze", x, b.integers(0))
    if is_strict and _fixed_sizes(own, port):
        sizes = [(0, *own.shape)[axis] or 0 for axis in order]
        x = b.op("Reshape", x, b.integers(*sizes))
    if node.clock:
        x = b.transposed(x, *map(order.index, _steps_first(order)))
        return x if len(order) == 3 else b.reshaped(x, 0, 0, -1)
    count = _stacked(own, order)
    if count is None or count > _MOST_STACKED:
        return b.reshaped(b.transposed(x, *np.argsort(order).tolist()), -1, node.size)
    if order[0] == 0:
        return x if len(order) == 2 else b.reshaped(x, -1, node.size)
    size = node.size // count
    x = x if order[1:] == [0, 2] else b.reshaped(x, count, -1, size)
    rows = b.ops(count, "Split", x) if count > 1 else [x]
    return b.joined([(b.from_step(row, size), size) for row in rows])


def _as_output(b: OnnxBuilder, own: Port, port: OnnxPort, y: str) -> str:
    """Return a node's tensor as an output."""
    assert port.axes is not None
    node, order = own.node, port.order
    sizes: list[Any] = [-1, *own.shape]
    if node.clock:
        y = y if len(order) == 3 else b.reshaped(y, 0, 0, *sizes[2:])
        y, sizes[1] = b.transposed(y, *map(_steps_first(order).index, order)), -1
    elif order[1:] == [0, 2] and (sizes[1] == 1 or y in b.pieces) and sizes[1] <= _MOST_STACKED:
        size = sizes[2]
        parts = [b.part(y, at, size) for at in range(0, node.size, size)] if sizes[1] > 1 else [y]
        rows = [b.as_step(part, size) for part in parts]
        y = b.op("Concat", *rows, axis=0) if rows[1:] else rows[0]
    elif _stacked(own, order) == 1:
        y = y if order == [0, 1] else b.reshaped(y, *(sizes[axis] for axis in order))
    else:
        y = b.transposed(b.reshaped(y, *sizes), *order)
    if len(order) > len(port.axes):  # The batch joins another axis, or goes.
        y = b.reshaped(y, *(-1 if group[1:] else sizes[group[0]] for group in port.axes))
    return y if _type(port) == FLOAT else b.op("Cast", y, to=_type(port))


def _guarded(b: OnnxBuilder, y: str, setting: OnnxPort) -> str:
    """Return `y`, through a reshaping that fails unless the setting has the value that was fixed.

    ONNX has no operator that asserts. The runtime's error quotes this one's name.
    """
    value = b.constant(np.array(setting.value, setting.dtype))
    shape = b.op("Where", b.op("Equal", setting.name, value), b.integers(1), b.integers(-2))
    return b.op("Expand", y, shape, name=f"{setting.name} must be {setting.value}")


def _stacked(own: Port, order: list[int]) -> int | None:
    """Return how many rows of an example lie before the batch axis, or None if it is permuted."""
    sizes: list[Any] = [None, *own.shape]
    axes = [axis for axis in order if axis and sizes[axis] > 1]
    before = order[: order.index(0)]
    return math.prod(sizes[axis] for axis in before) if axes == sorted(axes) else None


def _steps_first(order: list[int]) -> list[int]:
    return [1, 0, *range(2, len(order))]


def _type(port: OnnxPort) -> int:
    return int(onnx.helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype)))
