"""Compare an export of any format with the model that it came from.

Each output is judged against its own spread over the examples, so that no offset or scale, of that
output or of another, can hide a fault.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from keras_ttrnn import files
from keras_ttrnn.data.dataset import Values, batches
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.export.examples import ExportData, in_order, random_inputs
from keras_ttrnn.export.report import ExportReport, Score
from keras_ttrnn.layers.backend.compat import input_structure, keras, tree
from keras_ttrnn.layers.backend.devices import without_tf32
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.maths.graph.nodes import Taps, Type
from keras_ttrnn.maths.graph.schedule import Graph
from keras_ttrnn.models.carrying import (
    Batch,
    ByName,
    Carry,
    InputSpec,
    ModelInputs,
    Nest,
    call_by_name,
    given_inputs,
    named_outputs,
    stepped,
    zeroed_states,
)
from keras_ttrnn.models.loading import original_of

Function = Callable[[Batch], Nest]  # Its outputs, once flattened, are in the model's order.
Answered = tuple[
    Batch, list[Values]
]  # A batch, and the `_rows` of the outputs that it should give.

_PROBES = 6  # Random examples. Fewer different examples than this have no reliable spread.
_MOST_SCORED = 10_000
_MOST_EXAMPLES = 64
_PROBE_STEPS = 24
_CARRIED_STEPS = 12  # Each is a call of Keras.
_TOLERANCE = 1e-2  # Of a spread. Rounding stays far below it, and a fault far above.
_ROUNDING = 2e-6  # Of an output's size. It is a few steps of float32.
_NOTED, _REFUSED = 0.1, 0.5  # Of a spread: the typical error of a quantised export.
# What an export is compared with, and a cause of differences other than rounding.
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
        inputs: Those that the export takes.
        examples: The user's. With any, errors are reported on these alone.
        id_limits: For each input, the number of different ids, or 0. By default that is guessed.
    """

    def __init__(
        self,
        model: keras.Model,
        inputs: ModelInputs,
        examples: ExportData | None = None,
        id_limits: Mapping[str, int] = {},
    ) -> None:
        self._model, self._inputs, self.examples = model, inputs, examples
        own = _own_batches(examples, inputs) if examples else []
        original = original_of(model) if own else None
        self._oracle, self._doubt = _OF_FILE if original else _OF_KERAS
        self.description = f"{'the ONNX file' if original else 'Keras'}, on "
        self.description += "your data" if own else "random inputs"
        answer = self.on_batches(original) if original else self.answer
        self._own: list[Answered] = [(x, _rows(answer(x))) for x in own]
        failed = [x for x, y in self._own if not _is_finite(y)]
        if any(np.isnan(x).any() for x in _rows(failed)):
            raise ValueError("`data` holds NaN, which this model does not fill.")
        distinct = np.unique(np.concatenate([_by_example(x) for x in own]), axis=0) if own else ()
        self._probes: list[Answered] = []
        # Only the user's own examples say what a subclassed model takes.
        if len(distinct) < _PROBES and input_structure(model) is not None:
            probes = _random_batches(model, inputs, own, id_limits)
            self._probes = [(x, _rows(self.answer(x))) for x in probes]
        if self._own:  # A model need not be finite where its user's data never goes.
            self._probes = [(x, y) for x, y in self._probes if _is_finite(y)]
        if not all(_is_finite(y) for _, y in self._own or self._probes):
            hint = "" if self._own else " If it cannot take random inputs, give `data` (--data)."
            raise ValueError(f"The model's outputs are not finite, so nothing was written.{hint}")

    @classmethod
    def of(
        cls,
        model: keras.Model,
        graph: Graph,
        examples: ExportData | None = None,
        carry: Carry | None = None,
    ) -> Self:
        """Return the reference for an export of the model's graph."""
        given, batch_size = given_inputs(model, carry), given_inputs(model).batch_size
        specs, steps = {}, _CARRIED_STEPS if carry else _enough_steps(graph)
        for port in graph.inputs:
            dtype = "int32" if port.node.type is Type.ID else given.specs[port.name].dtype
            shape = batch_size, *(size or steps for size in port.shape)
            specs[port.name] = InputSpec(shape, "float32" if "float" in dtype else dtype)
        limits = {port.name: graph.id_limit(port.node) for port in graph.inputs}
        return cls(model, replace(given, specs=specs), examples, limits)

    @property
    def batch(self) -> Batch:
        return (self._own or self._probes)[0][0]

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

    def judge_quantised(self, function: Function, resolution: Sequence[Values] = ()) -> Verdict:
        """Allow the small errors of rounded weights, warn of larger ones, and refuse the worst.

        Args:
            resolution: For outputs in integers, the value of one step of each.
        """
        _, errors = self._errors(function, self._own or self._probes)
        expected = _joined([y for _, y in (*self._own, *self._probes)])
        shares = []
        steps = _rows(resolution) or [np.zeros(1)] * len(errors)
        for y, error, step in zip(expected, errors, steps, strict=True):
            beyond = np.maximum(error - 2 * np.max(step, 0) - _ROUNDING * abs(y).max(0), 0)
            spread = np.maximum(y.std(0), np.finfo(np.float64).tiny ** 0.25)
            shares += list(np.fmin(np.sqrt(np.mean(beyond**2, 0)) / spread, 1))
        share = float(np.sqrt(np.mean(np.square(shares))))
        finding = f"Quantising changes the outputs by {share:.0%} of their spread"
        if share > _REFUSED:
            raise ValueError(f"{finding}, so nothing was written. Export it in floats.")
        if share <= _NOTED:
            finding = (
                f"Quantising changes output {np.argmax(shares)} by {max(shares):.0%} of its spread"
            )
        is_noted = share > _NOTED or max(shares) > _REFUSED
        notes = [f"{finding}. Check the score before you use it."] if is_noted else []
        return self._verdict(function, max(float(each.max()) for each in errors), notes)

    def answer(self, batch: Batch) -> Nest:
        """Run the model in Keras."""
        model, inputs = self._model, self._inputs
        dtypes = ("float32" if x.dtype.kind == "f" else x.dtype.name for x in batch)
        tensors = list(map(ops.convert_to_tensor, batch, dtypes))
        with zeroed_states(model), without_tf32():
            if inputs.carry:
                return self.on_batches(functools.partial(call_by_name, model))(tensors)
            return tree.map_structure(as_array, model(inputs.nested(tensors), training=False))

    def on_batches(self, call: ByName) -> Function:
        """Adapt a function that takes and gives what the model does, by name."""

        def run(batch: Batch) -> list[Values]:
            x, carry = dict(zip(self._inputs.specs, batch, strict=True)), self._inputs.carry
            y = stepped(self._model, carry, x, call) if carry else call(x)
            return [y[name] for name in named_outputs(self._model) if name in y]

        return run

    def save(self, path: Path, content: bytes, verdict: Verdict) -> ExportReport:
        with files.replacing(path) as draft:
            draft.write_bytes(content)
        return ExportReport(path, len(content), *verdict, checked_against=self.description)

    def _errors(
        self, function: Function, pairs: list[Answered]
    ) -> tuple[list[Values], list[Values]]:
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
        before = _scores(examples, self.answer, given_inputs(self._model).batch_size)
        after, is_finite = _scores(examples, function, self._inputs.batch_size), np.isfinite(before)
        before, after = before[is_finite], after[is_finite]
        score = Score(examples.metric.name, float(before.mean()), float(after.mean()), len(before))
        return Verdict(error, tuple(notes), score)


def _own_batches(examples: ExportData, inputs: ModelInputs) -> list[Batch]:
    """Return one batch of the user's, or a few if the batch size is fixed and small."""
    arrays = [x[:, :_CARRIED_STEPS] if inputs.carry else x for x in examples.largest_batch]
    count = len(arrays[0])
    rows = np.arange(inputs.batch_size or min(count, _MOST_EXAMPLES))
    starts = range(0, min(count, _PROBES), len(rows))
    return [[x[(start + rows) % count] for x in arrays] for start in starts]


def _random_batches(
    model: keras.Model, inputs: ModelInputs, own: list[Batch], id_limits: Mapping[str, int]
) -> Iterator[Batch]:
    declared = (spec.shape for spec in inputs.specs.values())
    shapes = [(count or _PROBES, *(n or _PROBE_STEPS for n in sizes)) for count, *sizes in declared]
    if own:  # Keras compiles again for each new shape.
        shapes = [x.shape for x in own[0]]
    for seed in range(math.ceil(_PROBES / shapes[0][0])):
        yield [
            random_inputs(model, shapes[i], spec.dtype, seed + _PROBES * i, id_limits.get(name))
            for i, (name, spec) in enumerate(inputs.specs.items())
        ]


def _enough_steps(graph: Graph) -> int:
    """Return a length that leaves every layer a few steps."""
    steps = _PROBE_STEPS
    for node in graph.nodes:
        if node.clock and node.clock.declared is None:
            padding = max(node.left, node.right) if isinstance(node, Taps) else 0
            steps = max(steps, node.clock.delay + math.ceil((3 + 2 * padding) / node.clock.rate))
    return steps


def _scores(examples: ExportData, function: Function, batch_size: int | None) -> Values:
    """Return the score of each example, or NaN where its outputs are not finite."""
    assert examples.scored
    x, y = examples.scored
    chosen = np.sort(np.random.default_rng(0).permutation(len(y))[:_MOST_SCORED])
    size, scores = batch_size or next(batches(x)).stop, []
    target = examples.target
    weights = class_weights(y[chosen], target) if target and target.is_balanced else None
    for rows in np.split(chosen, range(size, len(chosen), size)):
        batch = [x[np.resize(rows, batch_size or len(rows))]]
        outputs = tree.flatten(function(batch))[0][: len(rows)]
        own = examples.metric.of(y[rows], outputs).reshape(len(rows), -1)
        own = (own if weights is None else own * weights[y[rows]].reshape(own.shape)).mean(1)
        scores.append(np.where(np.isfinite(outputs).reshape(len(rows), -1).all(1), own, np.nan))
    return np.concatenate(scores)


def _rows(outputs: Nest) -> list[Values]:
    """Return each output as a column for each of its numbers, and a row for each step."""
    arrays = (np.asarray(each, np.float64) for each in tree.flatten(outputs))
    return [each.reshape(-1, each.shape[-1] if each.ndim > 1 else 1) for each in arrays]


def _by_example(batch: Batch) -> Values:
    return np.hstack([np.nan_to_num(x.reshape(len(x), -1) * 1.0) for x in batch])


def _joined(batches: list[list[Values]]) -> list[Values]:
    return [np.concatenate(output) for output in zip(*batches, strict=True)]


def _is_finite(outputs: list[Values]) -> bool:
    return all(np.isfinite(each).all() for each in outputs)


def _ends_linearly(model: keras.Model) -> bool:
    """Whether the last layer may give outputs of any scale."""
    idle = keras.layers.Reshape | keras.layers.Flatten | keras.layers.Activation
    layers = [x for x in in_order(model) if not (isinstance(x, idle) and _is_linear(x))]
    *_, last = model, *layers
    is_scaling = isinstance(last, keras.layers.Rescaling | keras.layers.Normalization)
    has_one = len(getattr(model, "outputs", None) or ()) < 2  # Any other may be a state.
    return has_one and (is_scaling or (hasattr(last, "activation") and _is_linear(last)))


def _is_linear(layer: keras.layers.Layer) -> bool:
    return getattr(layer, "activation", keras.activations.linear) is keras.activations.linear
