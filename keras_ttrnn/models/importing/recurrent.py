"""ONNX's `LSTM`, `GRU` and `RNN`, and the `Loop` that tf2onnx writes for one, as Keras's layers."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.layers.engine.activations import HARD_SLOPE
from keras_ttrnn.layers.plumbing import Elementwise, Take
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing import cells
from keras_ttrnn.models.importing.addresses import ZERO, Addresses
from keras_ttrnn.models.importing.cells import NO_CELL, Affine, BodyTerm
from keras_ttrnn.models.importing.files import SHAPES, FixableError, NodeCall, is_constant
from keras_ttrnn.models.importing.operators import ACTIVATIONS, moves
from keras_ttrnn.models.importing.views import LayerSpec, Tracer, View

# It may compute a node's outputs in place of the usual operator, or else returns None.
Override = Callable[[NodeCall], Sequence[object] | None]
Body = Callable[[Mapping[str, object], Override], list[Any]]  # Runs a loop's body on its inputs.

MAX_TURNS = 20_000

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


def run_cells(
    t: Tracer,
    specs: Sequence[LayerSpec],
    x: Addresses,
    initial: Sequence[Addresses],
    wants: Sequence[bool],
    mask: Addresses | None = None,
) -> tuple[Addresses, list[Addresses]]:
    """Return the outputs at each step, and the final states. Two specs are two directions.

    Args:
        x: `(batch, steps, features)`.
        initial: Each cell's states, `(batch, units)`.
        wants: Whether the outputs are read, and each kind of state. The others may be anything.
        mask: `(batch, steps, 1)`: 1 at a real step, and 0 at padding.
    """
    gives_states = any(wants[2:]) or all(wants[:2])
    flags = {"return_sequences": wants[0], "return_state": gives_states}
    layer, *second = (
        t.layer(cell.kind, len(cell.weights[1]), **cell.options, **flags, go_backwards=index > 0)
        for index, cell in enumerate(specs)
    )
    if second:
        layer = t.layer(keras.layers.Bidirectional, layer, backward_layer=second[0])
    is_given = any((state != ZERO).any() for state in initial)
    states = {"initial_state": list(map(t.tensor, initial))} if is_given else {}
    frames, weights = t.tensor(x), [weight for cell in specs for weight in cell.weights]
    if mask is not None:  # As a further feature, it keeps a real step from being all zeros.
        frames = t.layer(Elementwise, "multiply", [None, None])([frames, t.tensor(mask)])
        frames = t.layer(keras.layers.Concatenate)([frames, t.tensor(mask)])
        frames = t.layer(keras.layers.Masking)(frames)
        weights[0] = np.pad(weights[0], [(0, 1), (0, 0)])
    outputs = tree.flatten(layer(frames, **states))
    layer.set_weights(weights)
    if mask is not None and wants[0]:  # Later layers must not see it: the file spells out its use.
        outputs[0] = t.layer(Take, range(outputs[0].shape[-1]))(outputs[0])
    y, *finals = (t.add(each, x.shape[1]) for each in outputs)
    if gives_states:
        return y, finals
    return y, [h for h in np.split(y, len(specs), -1) for _ in initial[:: len(specs)]]


def recurrent(t: Tracer, call: NodeCall) -> list[View | None]:
    direction, is_batch_first = call.get("direction", "forward"), call.get("layout", 0)
    specs = [_cell(call, index) for index in range(len(call.constant(1)))]
    order = (0, 1, 2) if is_batch_first else (1, 0, 2)
    x, units = t.addresses(call.inputs[0]).transpose(order), len(specs[0].weights[1])
    if (call.constant(4, x.shape[1]) != np.int64(x.shape[1])).any():
        raise FixableError(OWN_LENGTHS)
    count = 1 + (call.kind == "LSTM")
    zeros, starts = np.full((len(x), len(specs), units), ZERO), map(call.input, range(5, 5 + count))
    given = [zeros if start is None else t.addresses(start).transpose(order) for start in starts]
    initial = [state[:, index] for index in range(len(specs)) for state in given]
    wants, time = list(map(call.wants, range(1 + count))), -1 if direction == "reverse" else 1
    y, finals = run_cells(t, specs, x[:, ::time], initial, wants)
    results: list[View | None] = [None] * len(wants)
    if wants[0]:
        y = y[:, ::time].reshape(*y.shape[:2], len(specs), units)
        results[0] = View(t, y if is_batch_first else y.transpose(1, 2, 0, 3))
    for index in np.flatnonzero(wants[1:]):
        results[1 + index] = View(t, np.stack(finals[index::count], 1).transpose(order))
    return results


def _cell(call: NodeCall, direction: int) -> LayerSpec:
    kind, gates, usual = _KINDS[call.kind]
    if call.get("clip") or call.get("input_forget") or np.any(call.constant(7, 0)):
        raise UnsupportedError("it has `clip`, `input_forget` or peepholes, which Keras's lacks")
    kernel, recurrent = (call.constant(index)[direction].T for index in (1, 2))
    biases = call.constant(3, np.zeros((2, 2 * kernel.shape[1])))[direction].reshape(2, -1)
    units = len(recurrent)
    columns = (units * np.array(gates)[:, None] + np.arange(units)).ravel()
    kernel, recurrent, biases = (
        x[:, columns].astype(np.float32) for x in (kernel, recurrent, biases)
    )
    every = call.get("activations", 2 * usual)
    names = every[direction * len(usual) :][: len(usual)]
    is_hard = names[0] == "HardSigmoid" and call.kind != "RNN"
    if len({*names[1:]}) > 1 or not {*names[is_hard:]} <= ACTIVATIONS.keys():
        raise UnsupportedError(f"Keras's layer cannot have its activations, {names}")
    options: dict[str, object] = {}
    if is_hard:  # The weights make up for another slope.
        slope, offset = (
            next(iter(call.get(f"activation_{name}", [])[direction:]), default)
            for name, default in (("alpha", 0.2), ("beta", 0.5))
        )
        is_gate = np.repeat(np.arange(len(gates)) != 2, units)
        scale = np.where(is_gate, slope / HARD_SLOPE, 1)
        kernel, recurrent, biases = (x * scale for x in (kernel, recurrent, biases))
        biases[0] += is_gate * (offset - 0.5) / HARD_SLOPE
        options["recurrent_activation"] = "hard_sigmoid"
    elif names[1:]:
        options["recurrent_activation"] = ACTIVATIONS[names[0]]
    options["activation"] = ACTIVATIONS[names[-1]]
    if call.kind == "GRU":
        options["reset_after"] = bool(call.get("linear_before_reset"))
    bias = biases if options.get("reset_after") else biases.sum(0)
    return LayerSpec(kind, options, [kernel, recurrent, bias])


def loop(t: Tracer, call: NodeCall, body: Body) -> list[object]:
    """Return the last carried values, and then each further output stacked over the turns.

    A loop with states becomes a recurrent layer. Any other is simply run, turn by turn.
    """
    carried = call.inputs[2:]
    terms = {
        index: BodyTerm(carried[index].shape[1]) for index in _states(call.get("body"), carried)
    }
    step = _LoopBody(t.batch, terms)
    if not (turns := list(_turns(call, body, step))):
        raise UnsupportedError("it never runs")
    columns = list(zip(*turns, strict=True))[len(carried) :]
    results: list[Any] = [*turns[-1][: len(carried)], *(_stacked(t, column) for column in columns)]
    if not terms:
        return results
    if step.x is None or not all(isinstance(results[index], Affine) for index in terms):
        raise UnsupportedError(NO_CELL)
    cell, states = cells.recognise(step.x, {term: results[i] for i, term in terms.items()})
    places = [next(index for index in terms if terms[index] is state) for state in states]
    sequences = [i for i in range(len(carried), len(results)) if isinstance(results[i], Affine)]
    mask = np.stack(list(step.masks.values()), 1) if step.masks else None
    if mask is not None:
        at_padding = next(_turns(call, body, _LoopBody(t.batch, terms, is_real=False)))
        is_zeroed = [not getattr(at_padding[index], "terms", None) for index in sequences]
        cell = cell.having(zero_output_for_mask=any(is_zeroed))
    wants = [any(map(call.wants, sequences)), *map(call.wants, places)]
    initial, x = [t.addresses(carried[index]) for index in places], list(step.frames.values())
    y, finals = run_cells(t, [cell], np.stack(x, 1), initial, wants, mask)
    # Under a mask, the last output is carried too.
    made = dict.fromkeys(terms, finals[0]) | dict(zip(places, finals, strict=True))
    made |= dict.fromkeys(sequences, y.swapaxes(0, 1))
    return [View(t, made[index]) if index in made else x for index, x in enumerate(results)]


def _turns(call: NodeCall, body: Body, step: "_LoopBody") -> Iterator[list[Any]]:
    """Yield the body's outputs but the first, which says whether to go on."""
    names, carried = [each.name for each in call.get("body").input], call.inputs[2:]
    limit, goes_on = call.constant(0, np.inf), call.constant(1, np.array(True))
    for step.turn in itertools.count():
        if not is_constant(goes_on):
            raise UnsupportedError("the inputs decide when it ends")
        if step.turn >= limit or not goes_on:
            return
        if step.turn == MAX_TURNS:
            raise UnsupportedError(f"it has over {MAX_TURNS:,} steps")
        given = [step.states.get(index, x) for index, x in enumerate(carried)]
        inputs = dict(zip(names, [np.array(step.turn), goes_on, *given], strict=True))
        goes_on, *outputs = body(inputs, step)
        carried = outputs[: len(carried)]
        yield outputs


class _LoopBody:
    """An `Override` that computes the cell's nodes once, and records the frame of every turn.

    Args:
        states: By their places among the carried values. With none, it leaves every node alone.
        is_real: Whether to follow a mask as for a real step, or as for padding.
    """

    def __init__(self, batch: int, states: Mapping[int, BodyTerm], is_real: bool = True) -> None:
        self.turn, self._batch, self._is_real = 0, batch, is_real
        self.states = {index: term.alone() for index, term in states.items()}
        self.x: BodyTerm | None = None
        self.frames: dict[int, Addresses] = {}
        self.masks: dict[int, Addresses] = {}
        self._results: dict[str, list[Affine]] = {}

    def __call__(self, call: NodeCall) -> Sequence[object] | None:
        views = [each for each in call.inputs if isinstance(each, View)]
        sums = [each for each in call.inputs if isinstance(each, Affine)]
        if not sums and (not views or not self.states or moves(call)):
            return None
        if call.kind in SHAPES:
            return call.fold({0: np.zeros((self._batch, sums[0].bias.size))})
        if call.kind in ("Not", "Cast", "Where") and _is_flag(first := call.inputs[0]):
            self.masks[self.turn] = first.addresses[:, :1]
            if call.kind == "Where":
                return [call.inputs[1 if self._is_real else 2]]
            return call.fold({0: np.full(first.shape, self._is_real)})
        for frame in (view.addresses for view in views):
            earlier = self.frames.setdefault(self.turn, frame)
            if frame.ndim != 2 or not np.array_equal(earlier, frame):
                raise UnsupportedError(NO_CELL)
            self.x = self.x or BodyTerm(frame.shape[1])
        if (name := call.node.output[0]) not in self._results:
            inputs = [self.x.alone() if self.x and isinstance(x, View) else x for x in call.inputs]
            self._results[name] = cells.compute(replace(call, inputs=inputs), self._batch)
        return self._results[name]


def _is_flag(x: object) -> bool:
    """Whether it is one number for each example, repeated or not."""
    return isinstance(x, View) and len(x.shape) == 2 and not np.ptp(x.addresses, 1).any()


def _states(body: onnx.GraphProto, carried: list[object]) -> list[int]:
    """Return the places of the carried values that change, and are a vector for each example."""
    copies = {node.output[0]: node.input[0] for node in body.node if node.op_type == "Identity"}

    def source(name: str) -> str:
        return source(copies[name]) if name in copies else name

    ends = zip(body.input[2:], body.output[1:], carried, strict=False)
    return [
        index
        for index, (before, after, value) in enumerate(ends)
        if source(after.name) != before.name and len(getattr(value, "shape", ())) == 2
    ]


def _stacked(t: Tracer, column: tuple[Any, ...]) -> object:
    if isinstance(column[0], Affine):  # The cell's output, which is put in its place later.
        return column[0]
    if all(map(is_constant, column)):
        return np.stack(column)
    return View(t, np.stack(list(map(t.addresses, column))))
