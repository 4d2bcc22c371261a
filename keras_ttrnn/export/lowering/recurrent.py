"""Recurrent layers, from their cells' own equations. Keras's cells have those of their TT twins."""

from collections.abc import Callable, Sequence
from functools import partial

from keras_ttrnn.export.lowering.layers import activate, known_class
from keras_ttrnn.export.lowering.weights import PlannedKernel, array
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.engine.activations import graph_form
from keras_ttrnn.layers.gru import GRUEquations
from keras_ttrnn.layers.lstm import LSTMEquations
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import SimpleRNNEquations
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Constant, Final, Join, Node, Reversed, Signal, State
from keras_ttrnn.maths.graph.recurrence import Equations, OnNodes, Recurrence, Weights
from keras_ttrnn.targets.onnx import nodes as fusing
from keras_ttrnn.targets.onnx.nodes import CellCall, CellResult, FusedCell

# Each kind of cell's equations, gates and states.
_CELLS: dict[type, Callable[[keras.layers.Layer], tuple[Equations, int, int]]] = {
    TTCell: lambda cell: (cell.equations(), cell.gate_count, cell.state_count),
    keras.layers.LSTMCell: lambda cell: (LSTMEquations(), 4, 2),
    keras.layers.GRUCell: lambda cell: (GRUEquations(cell.reset_after), 3, 1),
    keras.layers.SimpleRNNCell: lambda cell: (SimpleRNNEquations(), 1, 1),
}
_OPERATORS: dict[type, str] = {
    LSTMEquations: "LSTM",
    GRUEquations: "GRU",
    SimpleRNNEquations: "RNN",
}
_MERGES: dict[str, Callable[[Node, Node], Node]] = {
    "concat": Join,
    "sum": lambda a, b: a + b,
    "ave": lambda a, b: (a + b) / 2,
    "mul": lambda a, b: a * b,
}


def recurrent(layer: keras.layers.Layer, x: Signal, starts: Sequence[Node]) -> list[Signal]:
    """Return the output, and then the final states if the layer returns them.

    Args:
        starts: The initial states, if any are given.
    """
    node, mask = x.node, x.mask
    finals: list[Node] = []
    if layer.go_backwards:
        node, mask = Reversed(node), mask and Reversed(mask)
    is_stack = type(layer.cell) is keras.layers.StackedRNNCells
    for cell in layer.cell.cells if is_stack else [layer.cell]:
        node, *own = _run(cell, node, mask, starts[len(finals) :])
        finals += own
    kept = node
    if mask and layer.zero_output_for_mask:
        node = f.where(mask, node, 0)
    elif mask and starts:  # Before the first real step, Keras gives zeros and not the state.
        has_begun = State(1, mask.clock, "has_begun")
        has_begun.next = f.maximum(has_begun, mask)
        node = f.where(has_begun.next, node, 0)
    if layer.return_sequences:
        output = Signal(node, 3, x.mask)
    else:
        output = Signal(own[0] if node is kept else f.last(node), 2)
    return [output, *(Signal(final, 2) for final in finals if layer.return_state)]


def bidirectional(layer: keras.layers.Layer, x: Signal, starts: Sequence[Node]) -> list[Signal]:
    for each in (layer.forward_layer, layer.backward_layer):
        known_class(each, LAYERS)
    first, *first_states = recurrent(layer.forward_layer, x, starts[: len(starts) // 2])
    second, *second_states = recurrent(layer.backward_layer, x, starts[len(starts) // 2 :])
    nodes = [first.node, Reversed(second.node) if layer.return_sequences else second.node]
    nodes = [_MERGES[layer.merge_mode](*nodes)] if layer.merge_mode else nodes
    return [*(first._replace(node=node) for node in nodes), *first_states, *second_states]


def _run(
    cell: keras.layers.Layer, x: Node, mask: Node | None, starts: Sequence[Node]
) -> Sequence[Node]:
    """Return the output of each step, and then the final states."""
    equations, gates, count = _CELLS[known_class(cell, _CELLS)](cell)
    w, u = PlannedKernel.of(cell, gates), PlannedKernel.of(cell, gates, "recurrent")
    if fusing.IS_ON.get() and (fused := _fused(cell, equations, w, u)):
        call = CellCall(fused, x, mask, starts[:count])
        call.results = [CellResult(call, is_sequence=not index) for index in range(1 + count)]
        return call.results
    states = [State(cell.units, x.clock, "c" if index else "h") for index in range(count)]
    before: list[Node] = [*states]
    if starts:
        has_started = f.has_started(x)
        before = [f.where(has_started, *pair) for pair in zip(states, starts, strict=False)]
    recurrence, constants = _recurrence(cell, equations, w, u)
    after = recurrence.advance(OnNodes(), constants, x, before, mask=mask)
    for state, value in zip(states, after, strict=True):
        state.next = value
    return [after[0], *map(Final, states)]


def _recurrence(
    cell: keras.layers.Layer, equations: Equations, w: PlannedKernel, u: PlannedKernel
) -> tuple[Recurrence, Weights]:
    rows = list(array(cell.bias).reshape(-1, w.shape.gates, cell.units)) if cell.use_bias else []
    matrices = w.matrices(), u.matrices()
    biases = [[Constant(gate, "bias") for gate in row] for row in rows]
    functions = partial(activate, cell.activation), partial(activate, _sigma(cell))
    return (
        Recurrence(equations, *functions, w.shape, u.shape, w.plan, u.plan, may_join=False),
        Weights(*matrices, biases, list(getattr(cell, "activation_weights", ()))),
    )


def _fused(
    cell: keras.layers.Layer, equations: Equations, w: PlannedKernel, u: PlannedKernel
) -> FusedCell | None:
    """Return None if ONNX has no operator for the cell, or a loop over its cores is faster."""
    if getattr(cell, "activation_weights", ()):
        return None
    forms = map(graph_form, (_sigma(cell), cell.activation))
    sigma, own = (fusing.fused_activation(form) if form else None for form in forms)
    operator = _OPERATORS.get(type(equations))
    kernels = [(each.shape, each.plan) for each in (w, u)]
    if not (operator and sigma and own and fusing.is_faster_dense(kernels, fusing.LOOP_STEP)):
        return None
    bias = array(cell.bias).reshape(-1, w.shape.gates * cell.units) if cell.use_bias else None
    return FusedCell(
        operator,
        (w.multiplied_out(), u.multiplied_out()),
        None if bias is None else bias.astype("float32"),
        (sigma, own),
        getattr(equations, "reset_after", False),
    )


def _sigma(cell: keras.layers.Layer) -> object:
    return getattr(cell, "recurrent_activation", keras.activations.sigmoid)


LAYERS: dict[type, Callable[[keras.layers.Layer, Signal, Sequence[Node]], list[Signal]]] = {
    keras.layers.Bidirectional: bidirectional,
    **dict.fromkeys(
        (keras.layers.RNN, keras.layers.LSTM, keras.layers.GRU, keras.layers.SimpleRNN), recurrent
    ),
    TTSequenceLayer: recurrent,
}
