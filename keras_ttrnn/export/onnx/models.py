"""A graph as an ONNX model: of whole sequences, or of one step with its states outside."""

import json
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.export.lowering.fusing import CellCall, cell_calls
from keras_ttrnn.export.onnx import signature as ends
from keras_ttrnn.export.onnx.building import Builder, onnx
from keras_ttrnn.export.onnx.writing import StepWriter, Writer, tensor
from keras_ttrnn.maths.graph import unrolling
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Final, Node, State, Taps, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port, of_kind
from keras_ttrnn.models.importing.files import FIXED
from keras_ttrnn.models.signature import Signature, in_keras_order


def whole_model(graph: Graph, fused: Graph | None = None, imported: Signature | None = None) -> Any:
    """Return a model of any batch.

    Args:
        fused: The same model with fused cells, to write in its place.
        imported: The ports to give it, if it came from a file.
    """
    signature, written = imported or _own_signature(graph), fused or graph
    calls = cell_calls([port.node for port in written.outputs])
    if not graph.has_one_of_each and unrolling.is_short(graph):
        written, calls = _unrolled(written, calls)
    b = Builder([port.name for port in (*signature.inputs, *signature.outputs)])
    inputs = _paired(written.inputs, signature.inputs)
    b.batch = ends.batch_size(b, inputs[0][1])
    known = {own.node: ends.entered(b, own, port, bool(imported)) for own, port in inputs}
    writer, outputs = Writer(b, known, calls), _paired(written.outputs, signature.outputs)
    results = {port.name: ends.left(b, y, port, writer.value(y.node)) for y, port in outputs}
    settings = [port for port in signature.inputs if port.value is not None]
    for setting in settings:
        first = max(signature.outputs, key=lambda port: bool(port.axes)).name  # Not a scalar.
        results[first] = ends.guarded(b, results[first], setting)
    model = b.model(
        list(map(ends.declared, signature.inputs)),
        [(results[port.name], ends.declared(port)) for port in signature.outputs],
    )
    fixed = {name: size for pair in inputs for name, size in ends.fixed_sizes(*pair).items()}
    if imported and (fixed := fixed | {port.name: port.value for port in settings}):
        onnx.helper.set_model_props(model, {FIXED: json.dumps(fixed)})
    return model


def _own_signature(graph: Graph) -> Signature:
    """One input and one output take any length, even if the model declares one."""
    inputs, outputs = _named(graph)

    def declared(port: Port) -> Any:
        shape, clock = list[Any](port.shape), port.node.clock
        is_free = graph.has_one_of_each and (port in outputs or graph.takes_any_length(clock))
        if clock and clock.origin is not None and (is_free or shape[0] is None):
            shape[0] = f"{port.name}_steps" if clock.changes else "steps"
            shape[0] += f"_{clock.origin}" if graph.clocks[1:] and not clock.changes else ""
        dtype = "int32" if port.node.type is Type.ID else "float32"
        return in_keras_order(port.name, dtype, ["batch", *shape])

    return Signature(list(map(declared, inputs)), list(map(declared, outputs)))


def _paired(own: Sequence[Port], ports: Sequence[Any]) -> list[tuple[Port, Any]]:
    """Several have the file's names already."""
    by_name = {port.name: port for port in ports if port.axes is not None}
    if len(own) == 1:
        return list(zip(own, by_name.values(), strict=True))
    return [(each, by_name[each.name]) for each in own]


def _unrolled(graph: Graph, calls: list[CellCall]) -> tuple[Graph, list[CellCall]]:
    """The cells' results count as inputs of the graph, and their operands as outputs."""
    whole = Graph(
        (*graph.inputs, *(Port.of("", y) for call in calls for y in call.results)),
        (*graph.outputs, *(Port.of("", x) for call in calls for x in call.operands)),
    )
    flat = unrolling.unrolled(whole)
    pairs = zip(whole.inputs + whole.outputs, flat.inputs + flat.outputs, strict=True)
    new = {old.node: port.node for old, port in pairs}
    return Graph(flat.inputs[: len(graph.inputs)], flat.outputs[: len(graph.outputs)]), [
        call.on(new) for call in calls
    ]


def window_model(window: int, graph: Graph) -> Any:
    """Return a model of one step, whose state is the last frames."""
    b, size, state = Builder(["input"]), graph.input.size, window * graph.input.size
    b.batch = b.op("Shape", "input", end=1)
    frames = b.op("Concat", b.sliced("state_0", 1, size), b.reshaped("input", 0, -1), axis=1)
    steps = b.transposed(b.reshaped(frames, 0, -1, size), 1, 0, 2)
    y = Writer(b, {graph.input: steps}, cell_calls([graph.output])).value(graph.output)
    return b.model(
        [tensor("input", [1, *graph.inputs[0].shape[1:]]), tensor("state_0", [state])],
        [(y, tensor("output", [graph.output.size])), (frames, tensor("next_state_0", [state]))],
    )


def step_model(graph: Graph) -> Any:
    """Return a model from one step and the states to the outputs so far and the next states."""
    (inputs, outputs), nodes = _named(graph), graph.nodes
    b = Builder([port.name for port in (*inputs, *outputs)])
    b.batch = b.op("Shape", inputs[0].name, end=1)
    states, windows = of_kind(State, nodes), of_kind(Taps, nodes)
    # What rounding took from a mean comes last, so that it changes no other state's number.
    holders: list[tuple[Node, str]] = [(state, state.role) for state in states]
    holders += [(taps, role) for taps in windows for role in ("frames", "phase")]
    holders.sort(key=lambda holder: holder[1] == "lost")
    names = {holder: f"state_{index}" for index, holder in enumerate(holders)}
    known: dict[Node, str] = {state: names[state, state.role] for state in states}
    known |= {port.node: b.reshaped(port.name, 0, -1) for port in inputs}
    writer, after = StepWriter(b, known), dict[str, str]()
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

    def declared(port: Port) -> Any:
        return tensor(port.name, _of_one_step(port), port.node)

    results = [
        (b.reshaped(writer.value(port.node), -1, *_of_one_step(port)), declared(port))
        for port in outputs
    ]
    taken = list(map(declared, inputs))
    for (node, role), name in names.items():
        shape = [1 if role == "phase" else node.size]
        taken.append(tensor(name, shape))
        results.append((after[name], tensor(f"next_{name}", shape)))
    _check_names([*taken, *(y for _, y in results)])
    return b.model(taken, results)


def _named(graph: Graph) -> tuple[Sequence[Port], Sequence[Port]]:
    if graph.has_one_of_each:
        return [graph.inputs[0]._replace(name="input")], [graph.outputs[0]._replace(name="output")]
    _check_names([*graph.inputs, *graph.outputs])
    return graph.inputs, graph.outputs


def _check_names(ends: Sequence[Any]) -> None:
    names = [each.name for each in ends]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"In ONNX, two inputs or outputs cannot both be named {twice[0]!r}.")


def _of_one_step(port: Port) -> list[Any]:
    return [1, *port.shape[1:]] if port.node.clock else list(port.shape)
