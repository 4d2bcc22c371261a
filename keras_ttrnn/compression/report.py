"""What compression did: to each layer, to the user's scores, and to the speed."""

import contextlib
import functools
import operator
import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import tensorflow as tf
from rich.table import Table

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.compression.candidates import CandidateLayer, WeightedLayer
from keras_ttrnn.compression.teacher import Agreement
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import common_shape
from keras_ttrnn.export.c.exporting import compiled
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.maths.tt.shapes import TTShape
from keras_ttrnn.models.carrying import Batch, Carry, given_inputs, named_inputs
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.models.twins import count_parameters, holder
from keras_ttrnn.progress import race
from keras_ttrnn.reporting import BaseReport, table
from keras_ttrnn.targets.c import devices
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.targets.onnx.runtime import session

if TYPE_CHECKING:
    from onnx import ModelProto

Score = Callable[[keras.Model], float | Mapping[str, float]]
Scores = dict[str, dict[str, float]]  # For each name, the value "before" and the value "after".

_COMPILE_ARGUMENTS = ("loss", "loss_weights", "metrics", "weighted_metrics")
_SECONDS = 1.0
_SLOWER = 1.05  # A smaller difference is noise.
_RUNTIMES = "ONNX Runtime", "C"
_WITHOUT_DATA = (
    "Without data, each matrix was fitted by its own error, nothing was distilled, and no outputs "
    "were compared. That can leave a model near chance: give it some inputs, which need no labels."
)


# Scores


class ModelScorer:
    """Scores the original at once, so that a faulty score fails before any training.

    The score gets a copy of each model, because even `evaluate` changes states and metrics. If the
    original is compiled, both copies have its loss and metrics.
    """

    def __init__(self, original: keras.Model, score: Score) -> None:
        if not callable(score):
            raise TypeError(f"`score` must be a function of a model. Received: {score!r}")
        self._score, self._compiled = score, getattr(original, "_compile_config", None)
        self._before = self._numbers(original)

    def compare(self, small: keras.Model) -> Scores:
        after = self._numbers(small)
        return {name: {"before": x, "after": after[name]} for name, x in self._before.items()}

    def _numbers(self, model: keras.Model) -> dict[str, float]:
        copy = Copier().copy(model)
        if self._compiled is not None:
            # A subclass's `compile` may take other arguments, and many scores do not need it.
            with contextlib.suppress(Exception):
                arguments = {name: self._compiled.config.get(name) for name in _COMPILE_ARGUMENTS}
                copy.compile("sgd", **Copier().copy(arguments))
        result = self._score(copy)
        named = result if isinstance(result, Mapping) else {"score": result}
        if not named or not all(map(_is_number, named.values())):
            raise TypeError(
                "`score` must return a number, or a dict of numbers, as `evaluate` does with "
                f"`return_dict=True`. It returned: {reprlib.repr(result)}"
            )
        return {str(name): float(np.asarray(value).item()) for name, value in named.items()}


def on_labels(original: keras.Model, examples: DataBatches) -> ModelScorer | None:
    """Score by the model's own loss and metrics. Unsuitable labels only get a warning."""
    try:
        return ModelScorer(original, functools.partial(_evaluate, examples))
    except Exception as error:  # The user's own code can fail in any way.
        warnings.warn(f"The model's metrics cannot be computed: {_cause(error)}", stacklevel=4)
        return None


def compared(scorer: ModelScorer | None, small: keras.Model) -> tuple[Scores, list[str]]:
    """Return the scores, or else a note on why there are none. Raising would lose the model."""
    try:
        return (scorer.compare(small) if scorer else {}), []
    except Exception as error:
        return {}, [f"The original was scored, but the new model could not be: {_cause(error)}"]


def _evaluate(examples: DataBatches, model: keras.Model) -> dict[str, float]:
    batches = []
    for batch, labels, count in examples.held_out():
        end = None if examples.has_fixed_batch_size else count
        inputs = examples.inputs.nested(batch)
        pair = tuple(tuple(x) if isinstance(x, list) else x for x in (inputs, labels))
        batches.append(tf.nest.map_structure(operator.itemgetter(slice(end)), pair))
    spec = tf.nest.map_structure(lambda *x: tf.TensorSpec(common_shape(x), x[0].dtype), *batches)
    data = tf.data.Dataset.from_generator(lambda: batches, output_signature=spec)
    scores = model.evaluate(data, steps=len(batches), verbose=0, return_dict=True)
    return {name: float(np.mean(value)) for name, value in scores.items()}


def _cause(error: Exception) -> str:
    """Keras puts a traceback before the cause."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[-1:]])


def _is_number(value: object) -> bool:
    array = np.asarray(None if isinstance(value, list | tuple) else value)
    return array.size == 1 and array.dtype.kind in "biuf"


# Speed


@dataclass(frozen=True)
class TimedRun:
    """One model in one runtime: its file's bytes, or in C its constants', and a step's time."""

    runtime: str
    is_small: bool
    size_bytes: int
    microseconds: float


@dataclass(frozen=True)
class Speed:
    """All runs, and why any is missing."""

    runs: list[TimedRun]
    notes: list[str]

    def blocks(self) -> list[str | Table]:
        rows, warnings = [], []
        for runtime in _RUNTIMES:
            if len(pair := [run for run in self.runs if run.runtime == runtime]) == 2:
                before, after = pair
                sizes = (f"{run.size_bytes:,}" for run in pair)
                rows.append([runtime, *sizes, *(f"{run.microseconds:.3g}" for run in pair)])
                if (ratio := after.microseconds / before.microseconds) > _SLOWER:
                    warnings.append(
                        f"Warning: in {runtime}, a step of the small model takes {ratio:.1f} times "
                        "as long as the original's."
                    )
        heads = ["one thread", "bytes before", "after", "µs a step before", "after"]
        return [*([table(heads, rows)] if rows else []), *warnings, *self.notes]


class OnnxSource(NamedTuple):
    """The file that a model was imported from, and whether it holds one step of a stream."""

    proto: "ModelProto"
    is_stream: bool

    @classmethod
    def read(cls, path: Path) -> Self:
        from keras_ttrnn.models.importing import embedded, files  # They need the extra.

        proto = files.read(path)
        return cls(proto, embedded.is_stream(proto))


def measure_speed(
    source: OnnxSource,
    model: keras.Model,
    small: keras.Model,
    sample: Batch,
    carry: Carry | None,
) -> Speed:
    """Time the file, its import and the small model in turn, on the first example of a batch."""
    from keras_ttrnn.models.importing import embedded  # It needs the extra.

    original, calls, sizes, notes = source.proto, {}, {}, []
    if source.is_stream:
        return Speed([], ["A streaming file is not timed."])
    signature = embedded.ports_of(original, model)
    declared, names = named_inputs(model), given_inputs(model, carry).specs
    example = {name: x[:1] for name, x in zip(names, sample, strict=True)}
    if carry:
        steps = next(iter(example.values())).shape[1]
        given = {name: x[:, 0] for name, x in example.items()}
        given |= {name: np.zeros((1, *declared[name].shape[1:])) for name in carry.values()}
    else:
        steps, given = max(map(_steps, declared.values(), example.values())), example
    # A file that fixes its batch gets that many copies of the example.
    feeds = signature.feeds(
        {k: np.repeat(x, signature.batch_size or 1, 0) for k, x in given.items()}
    )
    for is_small, proto in enumerate([original, onnx_model(small)]):
        key, content = (_RUNTIMES[0], bool(is_small)), proto.SerializeToString()
        run = functools.partial(session(content).run, None, feeds)
        calls[key], sizes[key] = _repeated(run, steps if carry else 1), len(content)
    try:
        for is_small, each in enumerate([model, small]):
            key, runner = (_RUNTIMES[1], bool(is_small)), compiled(each, carry and example, carry)
            calls[key] = functools.partial(runner, example)
            sizes[key] = devices.cost_of(runner.program, None).flash_bytes
    except (ValueError, OSError) as error:
        notes.append(f"C was not timed: {error}")
    times = race(calls, _SECONDS)
    return Speed([TimedRun(*key, sizes[key], 1000 * times[key].ms / steps) for key in calls], notes)


def _steps(declared: Tensor, x: Values) -> int:
    """A second axis is one of steps if it is free, or holds frames or ids."""
    has_steps = x.ndim > 2 or (x.ndim == 2 and (declared.shape[1] is None or x.dtype.kind != "f"))
    return int(x.shape[1]) if has_steps else 1


def _repeated(call: Callable[[], object], count: int) -> Callable[[], object]:
    return lambda: [call() for _ in range(count)]


# The report


@dataclass(frozen=True)
class LayerReport:
    """One layer that has a TT twin.

    Attributes:
        ranks: Of each bond of the input kernel.
        errors: The relative error of each matrix at the start: the input kernel's comes first.
        note: Why the layer was left alone, if it was.
        trains: Each matrix's, in words.
        units: Before and after, if it was narrowed.
    """

    name: str
    params_before: int
    params_after: int
    ranks: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    note: str = ""
    trains: tuple[str, ...] = ()
    units: tuple[int, ...] = ()


@dataclass(frozen=True, repr=False)
class CompressionReport(BaseReport):
    """The whole model. The agreements are None without data.

    Attributes:
        after_svd: At the start, before any training.
        metrics: The model's own, before and after, if it is compiled and the data has labels.
        scores: Those of the user's `score`, before and after.
        data_notes: Sentences on how the data was read.
        notes: Sentences on the detector, and on a score that failed.
        on_device: What the new model takes of a device, if one was named, and `cost` the same.
        speed: For a model from an ONNX file.
    """

    params_before: int
    params_after: int
    layers: list[LayerReport]
    after_svd: Agreement | None = None
    after_distillation: Agreement | None = None
    metrics: Scores = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)
    on_device: str = ""
    cost: Cost | None = None
    speed: Speed | None = None
    data_notes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def agreement(self) -> Agreement | None:
        return self.after_distillation or self.after_svd

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        fields["notes"] = [*fields.pop("data_notes"), *self.notes]
        return fields

    def blocks(self) -> list[str | Table]:
        ratio = self.params_before / max(1, self.params_after)
        blocks: list[str | Table] = [
            table(["layer", "before", "after", "now", "matrix error"], map(_row, self.layers)),
            f"{self.params_before:,} parameters are now {self.params_after:,}, {ratio:.1f}x fewer.",
            *([f"In integers it takes {self.on_device}."] if self.on_device else []),
            *(self.speed.blocks() if self.speed else []),
        ]
        stages = {"the fit": self.after_svd, "distillation": self.after_distillation}
        for stage, result in stages.items():
            if result is not None:
                same = "" if result.same_class is None else f", same class {result.same_class:.1%}"
                blocks.append(
                    f"After {stage}, on {result.examples:,} held-out examples: "
                    f"output error {result.error:.3g}{same}."
                )
        if self.agreement is None:
            blocks.append(_WITHOUT_DATA)
        else:
            blocks += [line for each in self.agreement.firings for line in each.lines()]
        for heading, scores in (("on their labels", self.metrics), ("your score", self.scores)):
            rows = [[name, *(f"{x:.4g}" for x in each.values())] for name, each in scores.items()]
            blocks += [table([heading, "before", "after"], rows)] if rows else []
        return [*self.data_notes, *blocks, *self.notes]


def layer_report(
    candidate: CandidateLayer, layer: WeightedLayer | None, new: keras.layers.Layer, why_kept: str
) -> LayerReport:
    sizes = count_parameters(candidate.layer), count_parameters(new)
    if layer is None or type(new) is type(candidate.layer):
        return LayerReport(candidate.name, *sizes, note=candidate.obstacle or why_kept)
    errors = tuple(
        float(np.linalg.norm(fit.ravel() - old.matrix.ravel()) / (np.linalg.norm(old.matrix) or 1))
        for old, fit in zip(layer.kernels, new.dense_weights(), strict=False)
    )
    names = ("kernel_shape", "recurrent_shape")[: len(errors)]
    trains = [getattr(holder(new), name).train for name in names]
    words, taps = tuple(map(_words, trains)), candidate.taps
    first = trains[0].input_factors[0], trains[0].output_factors[0], *trains[0].ranks[:1]
    if layer.live_taps < taps and first == (taps, 1, layer.live_taps):
        words = f"{layer.live_taps} of {taps} taps", *(words if trains[0].is_low_rank else ())
    units = candidate.matrices.units, layer.matrices.units
    narrowed = units if units[1] < units[0] else ()
    return LayerReport(candidate.name, *sizes, trains[0].ranks, errors, "", words, narrowed)


def _words(train: TTShape) -> str:
    if train.cores == 1:
        return "dense"
    if train.is_low_rank:
        return f"low rank {train.ranks[-1]}"
    return f"balanced rank {'x'.join(map(str, train.ranks))}"


def _row(layer: LayerReport) -> list[str]:
    units = [f"{layer.units[1]} of {layer.units[0]} units"] if layer.units else []
    return [
        layer.name,
        f"{layer.params_before:,}",
        f"{layer.params_after:,}",
        ", ".join([*units, *layer.trains]) or f"left alone: {layer.note}",
        ", ".join(f"{error:.3f}" for error in layer.errors),
    ]
