"""ONNX's `LSTM`, `GRU` and `RNN`, as Keras's layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.layers.engine.activations import HARD_SLOPE
from keras_ttrnn.layers.plumbing import Elementwise, Take
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.arithmetic import Arithmetic
from keras_ttrnn.models.importing.call import Call
from keras_ttrnn.models.importing.operators import ACTIVATIONS
from keras_ttrnn.models.importing.views import ZERO, Addresses, View

# Each operator's layer, its gates in Keras's order, and its usual activations.
_KINDS = {
    "LSTM": (keras.layers.LSTM, [0, 2, 3, 1], ["Sigmoid", "Tanh", "Tanh"]),
    "GRU": (keras.layers.GRU, [0, 1, 2], ["Sigmoid", "Tanh"]),
    "RNN": (keras.layers.SimpleRNN, [0], ["Tanh"]),
}

OWN_LENGTHS = (
    "its sequences have lengths of their own (`sequence_lens`). Export the model without "
    "`pack_padded_sequence`, and give it one sequence at a time, with no padding"
)


class Cell(NamedTuple):
    """A Keras layer's class, its arguments and its weights."""

    kind: type
    options: dict[str, Any]
    weights: list[Any]


def run(
    t: Arithmetic,
    cells: Sequence[Cell],
    x: Addresses,
    initial: Sequence[Addresses],
    wants: Sequence[bool],
    mask: Addresses | None = None,
) -> tuple[Any, list[Addresses]]:
    """Return the outputs at each step, and the final states. Two cells are two directions.

    Args:
        x: `(batch, steps, features)`.
        initial: Each cell's states, `(batch, units)`.
        wants: Whether the outputs are read, and each kind of state. What is not may be None.
        mask: `(batch, steps, 1)`: 1 at a real step, and 0 at padding.
    """
    gives_states = any(wants[2:]) or all(wants[:2])
    flags = {"return_sequences": wants[0], "return_state": gives_states}
    layer, *second = (
        t.layer(cell.kind, len(cell.weights[1]), **cell.options, **flags, go_backwards=index > 0)
        for index, cell in enumerate(cells)
    )
    if second:
        layer = t.layer(keras.layers.Bidirectional, layer, backward_layer=second[0])
    is_given = any((state != ZERO).any() for state in initial)
    states = {"initial_state": list(map(t.tensor, initial))} if is_given else {}
    frames, weights = t.tensor(x), [weight for cell in cells for weight in cell.weights]
    if mask is not None:  # As a further feature, it keeps a real step from being all zeros.
        frames = t.layer(Elementwise, "multiply", [None, None])([frames, t.tensor(mask)])
        frames = t.layer(keras.layers.Concatenate)([frames, t.tensor(mask)])
        frames, weights[0] = (
            t.layer(keras.layers.Masking)(frames),
            np.pad(weights[0], [(0, 1), (0, 0)]),
        )
    outputs = tree.flatten(layer(frames, **states))
    layer.set_weights(weights)
    if mask is not None and wants[0]:  # Later layers must not see it: the file spells out its use.
        outputs[0] = t.layer(Take, range(outputs[0].shape[-1]))(outputs[0])
    y, *finals = (t.add(each, x.shape[1]) for each in outputs)
    if gives_states:
        return y, finals
    unread: list[Any] = [None] * (len(initial) // len(cells) - 1)
    return y, [state for h in np.split(y, len(cells), -1) for state in (h, *unread)]


def recurrent(t: Arithmetic, call: Call) -> list[Any]:
    direction, is_batch_first = call.get("direction", "forward"), call.get("layout", 0)
    cells = [_cell(call, index) for index in range(len(call.constant(1)))]
    order = (0, 1, 2) if is_batch_first else (1, 0, 2)
    x, units = t.addresses(call.inputs[0]).transpose(order), len(cells[0].weights[1])
    if (call.constant(4, x.shape[1]) != np.int64(x.shape[1])).any():
        raise UnsupportedError(OWN_LENGTHS)
    count = 1 + (call.kind == "LSTM")
    given = [
        np.full((len(x), len(cells), units), ZERO)
        if x0 is None
        else t.addresses(x0).transpose(order)
        for x0 in map(call.input, range(5, 5 + count))
    ]
    initial = [state[:, index] for index in range(len(cells)) for state in given]
    wants, time = list(map(call.wants, range(1 + count))), -1 if direction == "reverse" else 1
    y, finals = run(t, cells, x[:, ::time], initial, wants)
    results: list[Any] = [None] * len(wants)
    if wants[0]:
        y = y[:, ::time].reshape(*y.shape[:2], len(cells), units)
        results[0] = View(y if is_batch_first else y.transpose(1, 2, 0, 3))
    for index in np.flatnonzero(wants[1:]):
        results[1 + index] = View(np.stack(finals[index::count], 1).transpose(order))
    return results


def _cell(call: Call, direction: int) -> Cell:
    kind, gates, usual = _KINDS[call.kind]
    if call.get("clip") or call.get("input_forget") or np.any(call.constant(7, 0)):
        raise UnsupportedError("it has `clip`, `input_forget` or peepholes, which Keras's lacks")
    kernel, recurrent = (call.constant(index)[direction].T for index in (1, 2))
    biases = call.constant(3, np.zeros((2, 2 * kernel.shape[1])))[direction].reshape(2, -1)
    units = len(recurrent)
    columns = (units * np.array(gates)[:, None] + np.arange(units)).ravel()
    kernel, recurrent, biases = (np.float32(x[:, columns]) for x in (kernel, recurrent, biases))
    every = call.get("activations", 2 * usual)
    names = every[direction * len(usual) :][: len(usual)]
    if names[1:-1] not in ([], names[-1:]) or not {*names[1:]} <= ACTIVATIONS.keys():
        raise UnsupportedError(f"Keras's layer cannot have its activations, {names}")
    options: dict[str, Any] = {}
    if names[0] == "HardSigmoid" and names[1:]:  # The weights make up for another slope.
        slope, offset = (
            next(iter(call.get(f"activation_{name}", [])[direction:]), default)
            for name, default in (("alpha", 0.2), ("beta", 0.5))
        )
        is_gate = np.repeat(np.arange(len(gates)) != 2, units)
        scale = np.where(is_gate, slope / HARD_SLOPE, 1)
        kernel, recurrent, biases = (x * scale for x in (kernel, recurrent, biases))
        biases[0] += is_gate * (offset - 0.5) / HARD_SLOPE
        options["recurrent_activation"] = "hard_sigmoid"
    elif names[0] not in ACTIVATIONS:
        raise UnsupportedError(f"Keras's layer cannot have its activations, {names}")
    elif names[1:]:
        options["recurrent_activation"] = ACTIVATIONS[names[0]]
    options["activation"] = ACTIVATIONS[names[-1]]
    if call.kind == "GRU":
        options["reset_after"] = bool(call.get("linear_before_reset"))
    return Cell(
        kind, options, [kernel, recurrent, biases if options.get("reset_after") else biases.sum(0)]
    )
