"""Recurrent layers, from their cells' own equations. Keras's cells have those of their TT twins."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.export.lowering.activations import activate
from keras_ttrnn.export.lowering.kinds import known_class
from keras_ttrnn.export.lowering.weights import Kernel, array
from keras_ttrnn.graph import functions as f
from keras_ttrnn.graph.equations import Equations
from keras_ttrnn.graph.lowering import OnNodes
from keras_ttrnn.graph.nodes import Constant, Final, Join, Node, Reversed, Signal, State
from keras_ttrnn.graph.recurrence import Recurrence, Weights
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.gru import GRUEquations
from keras_ttrnn.layers.lstm import LSTMEquations
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import SimpleRNNEquations

# Each kind of cell's equations, gates and states.
_CELLS: dict[type, Callable[[Any], tuple[Equations, int, int]]] = {
    TTCell: lambda cell: (cell.equations(), cell.gate_count, cell.state_count),
    keras.layers.LSTMCell: lambda cell: (LSTMEquations(), 4, 2),
    keras.layers.GRUCell: lambda cell: (GRUEquations(cell.reset_after), 3, 1),
    keras.layers.SimpleRNNCell: lambda cell: (SimpleRNNEquations(), 1, 1),
}
_MERGES: dict[str, Callable[[Node, Node], Node]] = {
    "concat": Join,
    "sum": lambda a, b: a + b,
    "ave": lambda a, b: (a + b) / 2,
    "mul": lambda a, b: a * b,
}


def recurrent(layer: Any, x: Signal, starts: Sequence[Node]) -> list[Signal]:
    """Return the output, and then the final states if the layer returns them.

    Args:
        starts: The initial states, if any are given.
    """
    node, mask = x.node, x.mask
    states: list[State] = []
    if layer.go_backwards:
        node, mask = Reversed(node), mask and Reversed(mask)
    is_stack = type(layer.cell) is keras.layers.StackedRNNCells
    for cell in layer.cell.cells if is_stack else [layer.cell]:
        states += (own := _states(cell, node, mask, starts[len(states) :]))
        node = own[0].next
    if mask and layer.zero_output_for_mask:
        node = f.where(mask, node, 0)
    elif mask and starts:  # Before the first real step, Keras gives zeros and not the state.
        has_begun = State(1, mask.clock, "has_begun")
        has_begun.next = f.maximum(has_begun, mask)
        node = f.where(has_begun.next, node, 0)
    if layer.return_sequences:
        output = Signal(node, 3, x.mask)
    else:
        output = Signal(Final(own[0]) if node is own[0].next else f.last(node), 2)
    return [output, *(Signal(Final(state), 2) for state in states if layer.return_state)]


def bidirectional(layer: Any, x: Signal, starts: Sequence[Node]) -> list[Signal]:
    for each in (layer.forward_layer, layer.backward_layer):
        known_class(each, LAYERS)
    first, *first_states = recurrent(layer.forward_layer, x, starts[: len(starts) // 2])
    second, *second_states = recurrent(layer.backward_layer, x, starts[len(starts) // 2 :])
    nodes = [first.node, Reversed(second.node) if layer.return_sequences else second.node]
    nodes = [_MERGES[layer.merge_mode](*nodes)] if layer.merge_mode else nodes
    return [*(first._replace(node=node) for node in nodes), *first_states, *second_states]


def _states(cell: Any, x: Node, mask: Node | None, starts: Sequence[Node]) -> list[State]:
    equations, gates, count = _CELLS[known_class(cell, _CELLS)](cell)
    states = [State(cell.units, x.clock, "c" if index else "h") for index in range(count)]
    before: list[Node] = [*states]
    if starts:
        has_started = f.has_started(x)
        before = [f.where(has_started, *pair) for pair in zip(states, starts, strict=False)]
    recurrence, constants = _recurrence(cell, equations, gates)
    after = recurrence.advance(OnNodes(), constants, x, before, mask=mask)
    for state, value in zip(states, after, strict=True):
        state.next = value
    return states


def _recurrence(cell: Any, equations: Equations, gates: int) -> tuple[Recurrence, Weights]:
    w, u = Kernel.of(cell, gates), Kernel.of(cell, gates, "recurrent")
    rows = array(cell.bias).reshape(-1, gates, cell.units) if cell.use_bias else []
    biases = [[Constant(gate, "bias") for gate in row] for row in rows]
    sigma = getattr(cell, "recurrent_activation", keras.activations.sigmoid)
    functions = partial(activate, cell.activation), partial(activate, sigma)
    return (
        Recurrence(equations, *functions, w.shape, u.shape, w.plan, u.plan, may_join=False),
        Weights(w.trains, u.trains, biases, list(getattr(cell, "activation_weights", ()))),
    )


LAYERS: dict[type, Callable[[Any, Signal, Sequence[Node]], list[Signal]]] = {
    keras.layers.Bidirectional: bidirectional,
    **dict.fromkeys(
        (keras.layers.RNN, keras.layers.LSTM, keras.layers.GRU, keras.layers.SimpleRNN), recurrent
    ),
    TTSequenceLayer: recurrent,
}
