"""Score the original and the small model: by the user's function, on labels, and by speed."""

import contextlib
import functools
import operator
import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import tensorflow as tf
from rich.table import Table

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import common_shape
from keras_ttrnn.export.c.exporting import compiled
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.models.carrying import Batch, Carry, given_inputs, named_inputs
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.progress import race
from keras_ttrnn.reporting import table
from keras_ttrnn.targets.c import devices
from keras_ttrnn.targets.onnx.runtime import session

if TYPE_CHECKING:
    from onnx import ModelProto

Score = Callable[[keras.Model], float | Mapping[str, float]]
Scores = dict[str, dict[str, float]]  # For each name, the value "before" and the value "after".

_COMPILE_ARGUMENTS = ("loss", "loss_weights", "metrics", "weighted_metrics")
_SECONDS = 1.0
_SLOWER = 1.05  # A smaller difference is noise.
_RUNTIMES = "ONNX Runtime", "C"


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
