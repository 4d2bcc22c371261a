"""Score the original and the small model, by the user's function or on the user's labels."""

import contextlib
import functools
import operator
import reprlib
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.data.inputs import common_shape
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.models.rebuilding import Rebuilder

Score = Callable[[keras.Model], float | Mapping[str, float]]
Scores = dict[str, dict[str, float]]  # For each name, the value "before" and the value "after".

_COMPILE_ARGUMENTS = ("loss", "loss_weights", "metrics", "weighted_metrics")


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
        copy = Rebuilder().rebuild(model)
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
