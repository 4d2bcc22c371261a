"""Recognise the cell in a loop's body, however its arithmetic was spelt.

The body is run on `Affine` values, which fold all that is linear into one matrix for each term.
Each gate is then an activation of one such sum. To tell the gates apart, each order is tried in
Keras's own cell on random numbers.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.engine.activations import HARD_SLOPE
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.files import NodeCall
from keras_ttrnn.models.importing.operators import ACTIVATIONS, is_usual_selu
from keras_ttrnn.models.importing.views import Constant, LayerSpec

Array = NDArray[np.float64]

NO_CELL = "its body is not that of an LSTM, a GRU or a simple RNN"

# Of the random rows that a cell is tried on. A limit on a state shows only on large numbers.
_SCALES = np.array([1, 1, 1, 1, 20, 20, 300, 300])[:, None]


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
        for term in self.terms.keys() - known.keys():
            args = [arg.value(known) for arg in term.args]
            is_product = term.function == "product"
            known[term] = np.multiply(*args) if is_product else _activation(term.function, *args)
        return np.asarray(self.bias + sum(known[term] @ x for term, x in self.terms.items()))

    def all_terms(self) -> Iterator[BodyTerm]:
        for term in self.terms:
            yield term
            yield from (each for arg in term.args for each in arg.all_terms())


def compute(call: NodeCall, batch: int) -> list[Affine]:
    """Run a node of the body, whose inputs are sums and constants."""
    first, *others = sorted(call.inputs, key=lambda x: not isinstance(x, Affine))
    if call.kind in ("Min", "Max", "Clip") and not any(isinstance(x, Affine) for x in others):
        ends = {"Min": (None, others[:1]), "Max": (others[:1], None)}.get(call.kind)
        low, high = ends or (call.get("min", call.input(1)), call.get("max", call.input(2)))
        low = first.bounds[0] if low is None else float(np.max(low))
        high = first.bounds[1] if high is None else float(np.min(high))
        return [dataclasses.replace(first, bounds=(low, high))]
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
        return [dataclasses.replace(linear, bounds=(0, 1))]
    if call.kind in ("Identity", "Cast", "Squeeze", "Unsqueeze", "Reshape"):  # It stays a vector.
        return [a]
    if call.kind in ("Slice", "Split", "Gather"):
        columns = np.tile(np.arange(a.bias.size), (batch, 1))
        return [a.columns(each.reshape(batch, -1)[0]) for each in call.fold({0: columns})]
    raise UnsupportedError(NO_CELL)


class _Gate(NamedTuple):
    activation: str
    kernel: Array
    recurrent: Array
    bias: Array
    recurrent_bias: Array

    def negated(self) -> "_Gate":
        return _Gate(self.activation, *(-each for each in self[1:]))


def recognise(x: BodyTerm, nexts: Mapping[BodyTerm, Affine]) -> tuple[LayerSpec, list[BodyTerm]]:
    """Return the cell that takes each state to its next value, and the states in Keras's order."""
    generator, nexts = np.random.default_rng(0), {h: y.settled for h, y in nexts.items()}
    known = {term: _SCALES * generator.standard_normal((8, term.size)) for term in (x, *nexts)}
    expected = {state: y.value(known) for state, y in nexts.items()}
    terms = dict.fromkeys(term for y in nexts.values() for term in y.all_terms())
    sums = [(term.function, arg) for term in terms for arg in term.args]
    sums += [("product", y) for y in list(nexts.values())[:1]]
    # A sum of the input that enters a product as it is has the activation "linear".
    gates = [(f.replace("product", "linear"), y) for f, y in sums if f != "product" or x in y.terms]
    read = [state for state in nexts if state in terms]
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
                plain.append(_Gate(name, kernel, recurrent, total.bias, zeros[0]))
            for product in others:
                for held in (arg @ total.terms[product] for arg in product.args if h in arg.terms):
                    resets.append(_Gate(name, kernel, held.terms[h], total.bias, held.bias))
    if len(states) == 2 and len(plain) == 4:
        yield from (_cell(keras.layers.LSTM, x) for x in itertools.permutations(plain))
    elif len(states) == 1 and len(plain) == 1:
        yield _cell(keras.layers.SimpleRNN, plain)
    elif len(states) == 1 and len(plain) == 2:
        for (z, r), new, is_after in itertools.product((plain, plain[::-1]), resets, (True, False)):
            for update in (z, z.negated()):
                yield _cell(keras.layers.GRU, [update, r, new], reset_after=is_after)


def _cell(kind: type, gates: Sequence[_Gate], **options: object) -> LayerSpec:
    names, *parts = zip(*gates, strict=True)
    kernel, recurrent, *biases = (np.concatenate(part, -1) for part in parts)
    options["activation"] = names[2 if gates[1:] else 0]
    options |= {"recurrent_activation": names[0]} if gates[1:] else {}
    bias = np.stack(biases) if options.get("reset_after") else np.sum(biases, 0)
    return LayerSpec(kind, options, [kernel, recurrent, bias])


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
