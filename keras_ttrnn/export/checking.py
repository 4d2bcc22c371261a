"""Compare an export of any format with the model that it came from.

Each output is judged against its own spread over the examples, so that no offset or scale, of that
output or of another, can hide a fault.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.data.dataset import Values, batches
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.export.examples import (
    MOST_SCORED,
    ExportData,
    given_shapes,
    in_order,
    input_shape,
    random_inputs,
)
from keras_ttrnn.export.report import Score
from keras_ttrnn.layers.backend.compat import all_layers, input_structure, keras, tree
from keras_ttrnn.layers.backend.devices import without_tf32
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.maths.graph.nodes import Taps, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port
from keras_ttrnn.models.carrying import (
    ByName,
    Carry,
    arranged,
    as_given,
    call_by_name,
    named_inputs,
    named_outputs,
    stepped,
)
from keras_ttrnn.models.loading import original_of

Function = Callable[[Any], Any]  # From a batch to its outputs, nested as the model's are.

PROBES = 6

_MOST_EXAMPLES = 64
_STEPS = 24
_CARRIED_STEPS = 12  # Each is a call of Keras.
_TOLERANCE = 1e-2  # Of a spread. Rounding stays far below it, and a fault far above.
_ROUNDING = 2e-6  # Of an output's size. It is a few steps of float32.
_NOTED, _REFUSED = 0.1, 0.5  # Of a spread: the typical error of a quantised export.
# What a model is compared with, and why else than by rounding they may differ.
_OF_KERAS = "Keras's", "a layer does what its class does not"
_OF_FILE = "its ONNX file", "the file does on your data what it does not on random inputs"


class Verdict(NamedTuple):
    max_error: float
    notes: tuple[str, ...]
    score: Score | None


class Reference:
    """Batches, and the outputs that they should give.

    Those are Keras's. For an imported model and the user's own data they are its file's.

    Args:
        probes: Random batches. They are used unless the user's hold enough different examples.
        own: Batches of the user's. With any, errors are reported on these alone.
        batch_size: The only one that the export takes, if it has one.
        call: It runs the model on tensors, unless those are nested as the model takes them.
        carry: For a model of one step.
    """

    def __init__(
        self,
        model: Any,
        probes: Sequence[Any],
        own: Sequence[Any] = (),
        examples: ExportData | None = None,
        batch_size: int | None = None,
        call: Function | None = None,
        carry: Carry | None = None,
    ) -> None:
        self._call = call or functools.partial(_called, model)
        self._model, self.examples, self._batch_size = model, examples, batch_size
        original = original_of(model) if own else None
        self._oracle, self._doubt = _OF_FILE if original else _OF_KERAS
        answer = (
            functools.partial(_by_name, model, carry, call=original) if original else self.answer
        )
        self._own = [(x, _rows(answer(x))) for x in own]
        if any(
            np.isnan(each).any() for x, y in self._own if not _is_finite(y) for each in _rows(x)
        ):
            raise ValueError("`data` holds NaN, which this model does not fill.")
        distinct = np.unique(np.concatenate([_by_example(x) for x in own]), axis=0) if own else ()
        # Too few examples have no spread.
        self._probes = [(x, _rows(self.answer(x))) for x in probes if len(distinct) < PROBES]
        if self._own:  # A model need not be finite where its user's data never goes.
            self._probes = [(x, y) for x, y in self._probes if _is_finite(y)]
        if not all(_is_finite(y) for _, y in self._own or self._probes):
            hint = "" if self._own else " If it cannot take random inputs, give `data` (--data)."
            raise ValueError(f"The model's outputs are not finite, so nothing was written.{hint}")

    @property
    def inputs(self) -> Any:
        """One of the batches."""
        return (self._own or self._probes)[0][0]

    @classmethod
    def of(
        cls,
        model: Any,
        graph: Graph,
        examples: ExportData | None = None,
        carry: Carry | None = None,
    ) -> "Reference":
        """For a model that has a graph. Batches are then as `ports.py` has them."""
        names, fixed = [port.name for port in graph.inputs], input_shape(model)[0]
        own: list[Any] = []
        if examples:
            own = arranged(max(examples.sample, key=len), names)
            own = [
                x[:_MOST_EXAMPLES, :_CARRIED_STEPS] if carry else x[:_MOST_EXAMPLES] for x in own
            ]
            own = [np.resize(x, (fixed or len(x), *x.shape[1:])) for x in own]
        # Keras compiles for each shape, so the probes take those of the user's examples.
        steps = _CARRIED_STEPS if carry else _enough_steps(graph)
        usual = [(fixed or PROBES, *(size or steps for size in x.shape)) for x in graph.inputs]
        shapes = [x.shape for x in own] or usual

        def probe(index: int, port: Port, seed: int) -> Values:
            declared = named_inputs(model)[port.name].dtype
            kind = np.dtype(getattr(declared, "name", declared))
            kind = (
                np.int32 if port.node.type is Type.ID else np.float32 if kind.kind == "f" else kind
            )
            seed += PROBES * index
            return random_inputs(model, shapes[index], kind, seed, graph.id_limit(port.node))

        call = functools.partial(_by_name, model, carry)
        probes = [
            as_given([probe(*each, seed) for each in enumerate(graph.inputs)], names)
            for seed in range(math.ceil(PROBES / shapes[0][0]))
        ]
        return cls(
            model, probes, [as_given(own, names)] if own else [], examples, fixed, call, carry
        )

    def check(self, function: Function) -> float:
        """Refuse what differs by more than rounding, and return the largest error."""
        pairs = [*self._own, *self._probes]
        expected, errors = self._errors(function, pairs)
        # An activation is exact to some steps of 1, however small its value.
        floor = 0 if _ends_linearly(self._model) else 1
        for y, error in zip(expected, errors, strict=True):
            allowed = _TOLERANCE * y.std(0) + _ROUNDING * np.maximum(abs(y).max(0), floor)
            if not (error <= allowed).all():
                worst = np.argmax(np.nan_to_num(error - allowed, nan=np.inf).max(0))
                raise ValueError(
                    f"The converted model differs from {self._oracle} by "
                    f"{error[:, worst].max():.2g} in an output whose spread is "
                    f"{y[:, worst].std():.2g}, so nothing was written. Either it magnifies "
                    f"rounding errors, or {self._doubt}."
                )
        reported = self._own or self._probes
        counts = [sum(len(y[i]) for _, y in reported) for i in range(len(errors))]
        return max(float(error[:count].max()) for error, count in zip(errors, counts, strict=True))

    def judge(self, function: Function) -> Verdict:
        return self._verdict(function, self.check(function), [])

    def judge_quantised(self, function: Function, resolution: Any = None) -> Verdict:
        """Allow what rounding weights does, and refuse what leaves little of the model.

        Args:
            resolution: The steps of integer outputs, nested as those are.
        """
        _, errors = self._errors(function, self._own or self._probes)
        expected = _joined([y for _, y in (*self._own, *self._probes)])
        shares = []
        steps = [np.zeros(1)] * len(errors) if resolution is None else _rows(resolution)
        for y, error, step in zip(expected, errors, steps, strict=True):
            beyond = np.maximum(error - 2 * np.max(step, 0) - _ROUNDING * abs(y).max(0), 0)
            spread = np.maximum(y.std(0), np.finfo(np.float64).tiny ** 0.25)
            shares += list(np.fmin(np.sqrt(np.mean(beyond**2, 0)) / spread, 1))
        share = float(np.sqrt(np.mean(np.square(shares))))
        finding = f"Quantising changes the outputs by {share:.0%} of their spread"
        if share > _REFUSED:
            raise ValueError(f"{finding}, so nothing was written. Export it in floats.")
        if share <= _NOTED and max(shares) > _REFUSED:
            finding = (
                f"Quantising changes output {np.argmax(shares)} by {max(shares):.0%} of its spread"
            )
        is_noted = share > _NOTED or max(shares) > _REFUSED
        notes = [f"{finding}. Check the score before you use it."] if is_noted else []
        return self._verdict(function, max(float(each.max()) for each in errors), notes)

    def answer(self, x: Any) -> Any:
        def tensor(values: Values) -> Any:
            is_real = values.dtype.kind == "f"
            return ops.convert_to_tensor(values, "float32" if is_real else values.dtype.name)

        with zeroed_states(self._model), without_tf32():
            y = self._call(tree.map_structure(tensor, x))
        return tree.map_structure(as_array, y)

    def _errors(self, function: Function, pairs: list[Any]) -> tuple[list[Values], list[Values]]:
        expected = _joined([y for _, y in pairs])
        actual = _joined([_rows(function(x)) for x, _ in pairs])
        return expected, [
            abs(ours - y) if ours.shape == y.shape else np.full(y.shape, np.inf)
            for ours, y in zip(actual, expected, strict=True)
        ]

    def _verdict(self, function: Function, error: float, notes: list[str]) -> Verdict:
        examples = self.examples
        if examples is None or examples.scored is None:
            return Verdict(error, (*notes, *(examples.notes if examples else ())), None)
        before = _scores(examples, self.answer, input_shape(self._model)[0])
        after, is_finite = _scores(examples, function, self._batch_size), np.isfinite(before)
        before, after = before[is_finite], after[is_finite]
        score = Score(examples.metric.name, float(before.mean()), float(after.mean()), len(before))
        return Verdict(error, tuple(notes), score)


def check_import(model: Any, inputs: Mapping[str, Values], carry: Carry | None) -> None:
    """Refuse an imported model that differs from its file on a batch of the user's."""
    batch = as_given([x[:, :_CARRIED_STEPS] if carry else x for x in inputs.values()], list(inputs))
    call = functools.partial(_by_name, model, carry)
    reference = Reference(model, [], [batch], call=call, carry=carry)
    reference.check(reference.answer)


def _called(model: Any, x: Any) -> Any:
    structure = input_structure(model)
    if len(tree.flatten(structure)) == 1 and structure is not None:
        x = tree.map_structure(lambda _: tree.flatten(x)[0], structure)
    return model(x, training=False)


def _by_name(model: Any, carry: Carry | None, x: Any, call: ByName | None = None) -> Any:
    """Run a model, or `call` in its place, on a batch as `ports.py` has it."""
    names = list(given_shapes(model, carry))
    given = dict(zip(names, arranged(x, names), strict=True))
    call = call or functools.partial(call_by_name, model)
    y = stepped(model, carry, given, call) if carry else call(given)
    order = [name for name in named_outputs(model) if name in y]
    return as_given([y[name] for name in order], order)


def _enough_steps(graph: Graph) -> int:
    """Return a length that leaves every layer a few steps."""
    steps = _STEPS
    for node in graph.nodes:
        if node.clock and node.clock.declared is None:
            padding = max(node.left, node.right) if isinstance(node, Taps) else 0
            steps = max(steps, node.clock.delay + math.ceil((3 + 2 * padding) / node.clock.rate))
    return steps


def _scores(examples: ExportData, function: Function, batch_size: int | None) -> Values:
    """Return that of each example, or NaN where its outputs are not finite."""
    assert examples.scored
    x, y = examples.scored
    chosen = np.sort(np.random.default_rng(0).permutation(len(y))[:MOST_SCORED])
    size, scores = batch_size or next(batches(x)).stop, []
    target = examples.target
    weights = class_weights(y[chosen], target) if target and target.is_balanced else None
    for rows in np.split(chosen, range(size, len(chosen), size)):
        outputs = tree.flatten(function(x[np.resize(rows, batch_size or len(rows))]))[0][
            : len(rows)
        ]
        own = examples.metric.of(y[rows], outputs).reshape(len(rows), -1)
        own = (own if weights is None else own * weights[y[rows]].reshape(own.shape)).mean(1)
        scores.append(np.where(np.isfinite(outputs).reshape(len(rows), -1).all(1), own, np.nan))
    return np.concatenate(scores)


@contextlib.contextmanager
def zeroed_states(model: Any) -> Iterator[None]:
    """Start stateful layers from zero, and afterwards leave them as they were."""
    recurrent = (layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN))
    states = [
        state for layer in recurrent if layer.stateful for state in tree.flatten(layer.states)
    ]
    held = [np.array(state.numpy()) for state in states]
    try:
        for state, value in zip(states, held, strict=True):
            state.assign(np.zeros_like(value))
        yield
    finally:
        for state, value in zip(states, held, strict=True):
            state.assign(value)


def _rows(outputs: Any) -> list[Values]:
    """Return each output as a column for each of its numbers, and a row for each step."""
    arrays = (np.asarray(each, np.float64) for each in tree.flatten(outputs))
    return [each.reshape(-1, each.shape[-1] if each.ndim > 1 else 1) for each in arrays]


def _by_example(batch: Any) -> Values:
    return np.hstack(
        [np.nan_to_num(np.reshape(x, (len(x), -1)) * 1.0) for x in tree.flatten(batch)]
    )


def _joined(batches: list[list[Values]]) -> list[Values]:
    return [np.concatenate(output) for output in zip(*batches, strict=True)]


def _is_finite(outputs: list[Values]) -> bool:
    return all(np.isfinite(each).all() for each in outputs)


def _ends_linearly(model: Any) -> bool:
    """Whether the last layer may give outputs of any scale."""
    idle = keras.layers.Reshape | keras.layers.Flatten | keras.layers.Activation
    layers = [x for x in in_order(model) if not (isinstance(x, idle) and _is_linear(x))]
    *_, last = model, *layers
    is_scaling = isinstance(last, keras.layers.Rescaling | keras.layers.Normalization)
    has_one = len(getattr(model, "outputs", None) or ()) < 2  # Any other may be a state.
    return has_one and (is_scaling or (hasattr(last, "activation") and _is_linear(last)))


def _is_linear(layer: Any) -> bool:
    return getattr(layer, "activation", keras.activations.linear) is keras.activations.linear
