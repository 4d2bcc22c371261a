"""Make Keras's recurrent layers, from ONNX's `LSTM`, `GRU` and `RNN` or from a loop's body.

A body may spell its arithmetic in any way. It is run on `Affine` values, which fold all that is
linear into one matrix for each term. Each gate is then an activation of one such sum. To tell the
gates apart, each order is tried in Keras's own cell on random numbers.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.engine.activations import HARD_SLOPE
from keras_ttrnn.layers.plumbing import Elementwise, Take
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.addresses import ZERO, Addresses
from keras_ttrnn.models.importing.files import SHAPES, FixableError, NodeCall, is_constant
from keras_ttrnn.models.importing.operators import ACTIVATIONS, is_usual_selu, moves
from keras_ttrnn.models.importing.views import Constant, LayerSpec, Tracer, View

Array = NDArray[np.float64]
# An activation, and the rows of a kernel, a recurrent kernel and the bias of each, in one matrix.
Gate = tuple[str, Array]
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
# Of the random rows that a cell is tried on. A limit on a state shows only on large numbers.
_SCALES = np.array([1, 1, 1, 1, 20, 20, 300, 300])[:, None]

NO_CELL = "its body is not that of an LSTM, a GRU or a simple RNN"
OWN_LENGTHS = (
    "its sequences have lengths of their own (`sequence_lens`). Export the model without "
    "`pack_padded_sequence`, and give it one sequence at a time, with no padding"
)


def _cell(kind: type, gates: Sequence[Gate], reset_after: bool = False) -> LayerSpec:
    names, blocks = zip(*gates, strict=True)
    kernel, recurrent, biases = np.split(np.hstack(blocks), [-2 - blocks[0].shape[1], -2])
    options: dict[str, object] = {"activation": names[2 if gates[1:] else 0]}
    options |= {"recurrent_activation": names[0]} if gates[1:] else {}
    options |= {"reset_after": reset_after} if kind is keras.layers.GRU else {}
    return LayerSpec(kind, options, [kernel, recurrent, biases if reset_after else biases.sum(0)])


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


# ONNX's own operators


def recurrent(t: Tracer, call: NodeCall) -> list[View | None]:
    direction, is_batch_first = call.get("direction", "forward"), call.get("layout", 0)
    specs = [_direction(call, index) for index in range(len(call.constant(1)))]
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


def _direction(call: NodeCall, direction: int) -> LayerSpec:
    kind, order, usual = _KINDS[call.kind]
    if call.get("clip") or call.get("input_forget") or np.any(call.constant(7, 0)):
        raise UnsupportedError("it has `clip`, `input_forget` or peepholes, which Keras's lacks")
    names = call.get("activations", 2 * usual)[direction * len(usual) :][: len(usual)]
    is_hard = names[0] == "HardSigmoid" and call.kind != "RNN"
    if len({*names[1:]}) > 1 or not {*names[is_hard:]} <= ACTIVATIONS.keys():
        raise UnsupportedError(f"Keras's layer cannot have its activations, {names}")
    kernel, recurrent = (call.constant(index)[direction].T for index in (1, 2))
    biases = call.constant(3, np.zeros((2, 2 * kernel.shape[1])))[direction].reshape(2, -1)
    blocks = np.hsplit(np.vstack([kernel, recurrent, biases], dtype=np.float64), len(order))
    gates: list[Gate] = []
    for index in order:
        name, rows = names[-1 if len(gates) == 2 else 0], blocks[index]  # The third is no gate.
        if name == "HardSigmoid":  # The weights make up for another slope.
            rows *= [*call.get("activation_alpha", [])[direction:], 0.2][0] / HARD_SLOPE
            rows[-2] += ([*call.get("activation_beta", [])[direction:], 0.5][0] - 0.5) / HARD_SLOPE
        gates.append((ACTIVATIONS.get(name, "hard_sigmoid"), rows))
    return _cell(kind, gates, bool(call.get("linear_before_reset")))


# A cell that is spelt out


@dataclass(frozen=True, eq=False)
class BodyTerm:
    """An input of the body, or else an activation of one sum, or the "product" of two."""

    size: int
    function: str = ""
    args: tuple["Affine", ...] = ()

    def alone(self) -> "Affine":
        return Affine({self: np.eye(self.size)}, np.zeros(self.size))


@dataclass(frozen=True, eq=False)
class Affine:
    """A bias, plus each term times its matrix: a vector for each example.

    Attributes:
        bounds: The limits to which it is clipped. A file may apply them one at a time.
    """

    terms: Mapping[BodyTerm, Array]
    bias: Array
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def __matmul__(self, matrix: Array) -> "Affine":
        return Affine({term: x @ matrix for term, x in self.terms.items()}, self.bias @ matrix)

    def __add__(self, other: "Affine | Constant") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.terms, self.bias + _features(other))
        shared = {x: y + other.terms[x] for x, y in self.terms.items() if x in other.terms}
        return Affine({**self.terms, **other.terms, **shared}, self.bias + other.bias)

    def __mul__(self, other: "Affine | Constant") -> "Affine":
        if isinstance(other, Affine):
            return BodyTerm(self.bias.size, "product", (self, other)).alone()
        scale = _features(other)
        terms = {term: x * scale for term, x in self.terms.items() if scale.any()}
        return Affine(terms, self.bias * scale)

    def columns(self, chosen: slice | np.ndarray) -> "Affine":
        return Affine({term: x[:, chosen] for term, x in self.terms.items()}, self.bias[chosen])

    def activated(self, function: str) -> "Affine":
        return BodyTerm(self.bias.size, function, (self,)).alone()

    @functools.cached_property
    def settled(self) -> "Affine":
        """The same, with its bounds turned into an activation."""
        (low, high), plain = self.bounds, Affine(self.terms, self.bias)
        if np.isinf(high) and np.isinf(low):
            return self
        if np.isinf(high):
            return (plain + -low).activated("relu") + low
        if np.isinf(low):
            return (plain * -1 + high).activated("relu") * -1 + high
        inner = ((plain + -low) * (1 / (high - low)) + -0.5) * (1 / HARD_SLOPE)
        return inner.activated("hard_sigmoid") * (high - low) + low

    def value(self, known: dict[BodyTerm, Array]) -> Array:
        """`known` has the values of the body's inputs, and gains those of the other terms."""
        for term in (each for each in self.terms if each not in known):
            args = [arg.value(known) for arg in term.args]
            is_product = term.function == "product"
            known[term] = np.multiply(*args) if is_product else _activation(term.function, *args)
        return np.asarray(self.bias + sum(known[term] @ x for term, x in self.terms.items()))


def compute(call: NodeCall, batch: int) -> list[Affine]:
    """Run a node of the body, whose inputs are sums and constants."""
    first, *others = sorted(call.inputs, key=lambda x: not isinstance(x, Affine))
    if call.kind in ("Min", "Max", "Clip") and not any(isinstance(x, Affine) for x in others):
        ends = {"Min": (None, others[:1]), "Max": (others[:1], None)}.get(call.kind)
        low, high = ends or (call.get("min", call.input(1)), call.get("max", call.input(2)))
        low = first.bounds[0] if low is None else float(np.max(low))
        high = first.bounds[1] if high is None else float(np.min(high))
        return [replace(first, bounds=(low, high))]
    inputs: list[Any] = [x.settled if isinstance(x, Affine) else x for x in call.inputs]
    a, b, c, *_ = *inputs, None, None
    if call.kind in ("Add", "Sub", "Mul") or (call.kind == "Div" and not isinstance(b, Affine)):
        b = b * -1 if call.kind == "Sub" else 1 / b if call.kind == "Div" else b
        a, b = (a, b) if isinstance(a, Affine) else (b, a)
        return [a + b if call.kind in ("Add", "Sub") else a * b]
    if call.kind == "Concat" and all(isinstance(x, Affine) for x in inputs):
        stops = np.cumsum([x.bias.size for x in inputs])
        places = np.split(np.eye(stops[-1]), stops[:-1])
        return [functools.reduce(Affine.__add__, map(Affine.__matmul__, inputs, places))]
    if not isinstance(a, Affine) or isinstance(b, Affine):
        raise UnsupportedError(NO_CELL)
    if call.kind in ("MatMul", "Gemm"):
        product = a @ (call.get("alpha", 1) * (b.T if call.get("transB") else b))
        return [product + (0 if c is None else c * call.get("beta", 1))]
    if call.kind in ACTIVATIONS:
        return [a.activated(ACTIVATIONS[call.kind])]
    if call.kind == "Selu" and is_usual_selu(**call.attributes):
        return [a.activated("selu")]
    if call.kind == "HardSigmoid":
        linear = a * call.get("alpha", 0.2) + call.get("beta", 0.5)
        return [replace(linear, bounds=(0, 1))]
    if call.kind in ("Identity", "Cast", "Squeeze", "Unsqueeze", "Reshape"):  # It stays a vector.
        return [a]
    if call.kind in ("Slice", "Split", "Gather"):
        columns = np.tile(np.arange(a.bias.size), (batch, 1))
        return [a.columns(each.reshape(batch, -1)[0]) for each in call.fold({0: columns})]
    raise UnsupportedError(NO_CELL)


def recognise(x: BodyTerm, nexts: Mapping[BodyTerm, Affine]) -> tuple[LayerSpec, list[BodyTerm]]:
    """Return the cell that takes each state to its next value, and the states in Keras's order."""
    generator, nexts = np.random.default_rng(0), {h: y.settled for h, y in nexts.items()}
    known = {term: _SCALES * generator.standard_normal((8, term.size)) for term in (x, *nexts)}
    expected = {state: y.value(known) for state, y in nexts.items()}
    sums = [(term.function, arg) for term in known for arg in term.args]
    used = {term for y in (*nexts.values(), *(y for _, y in sums)) for term in y.terms}
    sums += [("product", y) for y in list(nexts.values())[:1]]
    # A sum of the input that enters a product as it is has the activation "linear".
    gates = [(f.replace("product", "linear"), y) for f, y in sums if f != "product" or x in y.terms]
    read = [state for state in nexts if state in used]
    may_be_cell = len(read) in (1, 2) and len({state.size for state in read}) == 1
    for states in itertools.permutations(read) if may_be_cell else ():
        for cell in _candidates(gates, x, states):
            found = _step(cell, known[x], [known[state] for state in states])
            wanted = [expected[state] for state in states]
            if np.allclose(found / _SCALES, wanted / _SCALES, 1e-3, 1e-3, equal_nan=True):
                return cell, list(states)
    raise UnsupportedError(NO_CELL)


def _candidates(
    gates: list[tuple[str, Affine]], x: BodyTerm, states: Sequence[BodyTerm]
) -> Iterator[LayerSpec]:
    h, plain, resets = states[0], [], []
    zeros = np.zeros((x.size + h.size, h.size))
    for name, whole in gates:  # One activation may serve several gates.
        for start in range(0, whole.bias.size - h.size + 1, h.size):
            total = whole.columns(slice(start, start + h.size))
            kernel, others = total.terms.get(x, zeros[: x.size]), total.terms.keys() - {x, h}
            if not others:
                recurrent = total.terms.get(h, zeros[: h.size])
                plain.append((name, np.vstack([kernel, recurrent, total.bias, zeros[0]])))
            for product in others:
                for held in (arg @ total.terms[product] for arg in product.args if h in arg.terms):
                    resets.append((name, np.vstack([kernel, held.terms[h], total.bias, held.bias])))
    if len(states) == 2 and len(plain) == 4:
        yield from (_cell(keras.layers.LSTM, x) for x in itertools.permutations(plain))
    elif len(states) == 1 and len(plain) == 1:
        yield _cell(keras.layers.SimpleRNN, plain)
    elif len(states) == 1 and len(plain) == 2:
        for (z, r), new, is_after in itertools.product((plain, plain[::-1]), resets, (True, False)):
            for update in (z, (z[0], -z[1])):
                yield _cell(keras.layers.GRU, [update, r, new], is_after)


def _step(cell: LayerSpec, x: Array, states: list[Array]) -> list[Array]:
    own = cell.kind(len(cell.weights[1]), **cell.options, recurrent_initializer="zeros").cell
    own.build(x.shape)
    own.set_weights(cell.weights)
    tensors = [ops.convert_to_tensor(each, "float32") for each in (x, *states)]
    return list(map(as_array, own.call(tensors[0], tensors[1:])[1]))


def _activation(name: str, x: Array) -> Array:
    return as_array(keras.activations.get(name)(ops.convert_to_tensor(x, "float32")))


def _features(constant: Constant) -> Array:
    """Return one example's part of a constant, which may have been made for the whole batch."""
    values = np.atleast_1d(constant)
    return np.asarray(values.reshape(-1, values.shape[-1])[0])


# The `Loop` that tf2onnx writes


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
    cell, states = recognise(step.x, {term: results[i] for i, term in terms.items()})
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
            self._results[name] = compute(replace(call, inputs=inputs), self._batch)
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
