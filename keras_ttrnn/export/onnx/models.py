"""A graph as an ONNX model: of whole sequences, or of one step with its states outside."""

from collections.abc import Sequence
from typing import Any

from keras_ttrnn.export.onnx.writing import Writer, tensor
from keras_ttrnn.graph import unrolling
from keras_ttrnn.graph.clocks import Clock
from keras_ttrnn.graph.nodes import Final, Mean, Node, State, Taps
from keras_ttrnn.graph.schedule import Graph, Port, of_kind


def whole_model(graph: Graph) -> Any:
    """Return a model of any batch. One input and one output also take any length."""
    if not graph.has_one_of_each and unrolling.is_short(graph):
        graph = unrolling.unrolled(graph)
    inputs, outputs = _named(graph)
    writer = Writer([port.name for port in (*inputs, *outputs)])

    def declared(port: Port) -> Any:
        shape, clock = list[Any](port.shape), port.node.clock
        is_free = graph.has_one_of_each and (port in outputs or graph.takes_any_length(clock))
        if clock and clock.origin is not None and (is_free or shape[0] is None):
            shape[0] = f"{port.name}_steps" if clock.changes else "steps"
            shape[0] += f"_{clock.origin}" if graph.clocks[1:] and not clock.changes else ""
        return tensor(port.name, shape, port.node)

    given = [_as_node(writer, port) for port in inputs]
    ends = zip(outputs, writer.outputs(graph, given), strict=True)
    results = [(_as_port(writer, port, y), declared(port)) for port, y in ends]
    return writer.model(list(map(declared, inputs)), results)


def window_model(graph: Graph) -> Any:
    """Return a model of one step, whose state is the last frames."""
    assert graph.window
    writer, size = Writer(["input"]), graph.input.size
    older = writer.op("Slice", "state_0", *map(writer.integers, (size, graph.window * size, 1)))
    frames = writer.op("Concat", older, writer.reshaped("input", 0, -1), axis=1)
    (y,) = writer.outputs(graph, [writer.reshaped(frames, 0, -1, size)])
    state = [graph.window * size]
    return writer.model(
        [tensor("input", [1, *graph.inputs[0].shape[1:]]), tensor("state_0", state)],
        [(y, tensor("output", [graph.output.size])), (frames, tensor("next_state_0", state))],
    )


def step_model(graph: Graph) -> Any:
    """Return a model from one step and the states to the outputs so far and the next states."""
    (inputs, outputs), nodes = _named(graph), graph.nodes
    writer = Writer([port.name for port in (*inputs, *outputs)])
    # Programs name each state, so a mean must not gain one for its last digits.
    known: dict[Node, str] = {x.lost: writer.zeros(x.size) for x in of_kind(Mean, nodes)}
    states = [state for state in of_kind(State, nodes) if state not in known]
    sizes = [state.size for state in states]
    known |= {state: f"state_{index}" for index, state in enumerate(states)}
    known |= {port.node: writer.reshaped(port.name, 0, -1) for port in inputs}
    ticks: dict[Clock | None, str] = {}  # Whether each slower clock has a step now.

    def moved(clock: Clock | None, new: str, old: str) -> str:
        return writer.op("Where", ticks[clock], new, old) if clock in ticks else new

    gathered = []
    for taps in of_kind(Taps, nodes):
        source, held, phase = taps.source, *(f"state_{len(sizes) + i}" for i in range(2))
        older = writer.op("Slice", held, *map(writer.integers, (source.size, taps.size, 1)))
        known[taps] = writer.op("Concat", older, *writer.values([source], known), axis=1)
        count = moved(source.clock, writer.op("Add", phase, writer.number(1)), phase)
        ticks[taps.clock] = writer.op("Equal", count, writer.number(taps.width - taps.left))
        gathered += [moved(source.clock, known[taps], held)]
        gathered += [moved(taps.clock, writer.number(taps.width - taps.left - taps.stride), count)]
        sizes += [taps.size, 1]
    nexts = zip(states, writer.values([state.next for state in states], known), strict=True)
    after = {state: moved(state.clock, new, known[state]) for state, new in nexts}
    known |= {final: after[final.source] for final in of_kind(Final, nodes)}

    def declared(port: Port) -> Any:
        return tensor(port.name, _of_one_step(port), port.node)

    ends = zip(outputs, writer.values([port.node for port in outputs], known), strict=True)
    results = [(writer.reshaped(y, -1, *_of_one_step(port)), declared(port)) for port, y in ends]
    taken = list(map(declared, inputs))
    for index, (name, size) in enumerate(zip([*after.values(), *gathered], sizes, strict=True)):
        taken.append(tensor(f"state_{index}", [size]))
        results.append((name, tensor(f"next_state_{index}", [size])))
    _check_names([*taken, *(y for _, y in results)])
    return writer.model(taken, results)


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


def _as_node(writer: Writer, port: Port) -> str:
    """Return an input as `(batch, size)` or `(batch, steps, size)`."""
    steps = [-1] if port.node.clock else []
    is_plain = len(port.shape) == 1 + len(steps)
    return port.name if is_plain else writer.reshaped(port.name, 0, *steps, port.node.size)


def _as_port(writer: Writer, port: Port, y: str) -> str:
    steps = [0] if port.node.clock else []
    shape: list[Any] = [0, *steps, *port.shape[len(steps) :]]
    return y if len(port.shape) == 1 + len(steps) else writer.reshaped(y, *shape)
