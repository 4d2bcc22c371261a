"""Replace a trained model's layers by TT layers, and win back what that loses."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras, tensorflow
from keras_ttrnn.compression.compressor import Compressor
from keras_ttrnn.compression.goal import Goal
from keras_ttrnn.compression.preparing.candidates import TT_CLASSES
from keras_ttrnn.compression.preparing.sources import examples_of
from keras_ttrnn.compression.report import Report, own_metrics
from keras_ttrnn.layers import arguments
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.output import tables

_SIZE_RESOLUTION = 1.15
_STEPS_A_SIZE = 0.25  # Of the default, when several sizes are tried.


def compress(
    model: Any,
    *,
    rank: int | None = None,
    max_params: int | None = None,
    tolerance: float | None = None,
    max_error: float | None = None,
    data: Any = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
    verbose: bool = True,
) -> Any:
    """Return an uncompiled copy of `model` whose recurrent, dense and embedding layers are TT.

    Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`. The first two choose each
    kernel's kind of train, and may narrow hidden layers. Expect to need `data`.

    Args:
        model: A built model, or one built layer. It is not changed.
        rank: The rank of every layer, in balanced trains.
        max_params: The most parameters of the whole model.
        tolerance: The most relative error, in the Frobenius norm, that TT-SVD may give a matrix.
            With data, the matrices then move freely.
        max_error: The most relative error of the outputs, on a held-out part of `data`. It
            distils about five sizes, and finds the smallest to within 15%.
        data: Inputs, as arrays or a `tf.data.Dataset`. The copy is trained on them to give the
            original's outputs. Labels, as `(inputs, labels)`, are only for the report. A dict
            is matched by name. For a subclassed model, several inputs are a list or a dict, and a
            dataset is batched. A stateful model starts each batch from zero. It may also be a
            path that the command takes, or a DataFrame for a model from `find` or `compare`.
        layers: The layers to replace, or their names. A wrapper means all that it holds.
            Default: all.
        cores: The number of cores in each train. More allow a smaller model, of balanced trains.
        steps: The batches of 64 to train on. Default: 30 passes, at least 300, and beyond 3,000
            only as far as the model is cheap to run. Under `max_error`, a quarter for each size.
        verbose: Whether to print the report.
    """
    tensorflow("`compress`")
    goal = Goal(rank, max_params, tolerance, max_error)
    data, notes = examples_of(data, model)
    small, report = compress_and_report(model, goal, data, layers, cores, steps)
    if verbose:
        tables.show([*notes, *report.blocks()])
    return small


def compress_and_report(
    model: Any,
    goal: Goal,
    data: Any = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
    folder: Path | None = None,
) -> tuple[Any, Report]:
    """With a `folder` for checkpoints, the same call resumes."""
    _check(model, goal, data, cores, steps)
    compressor = Compressor(model, data, layers, cores, folder)
    if goal.max_error is None:
        small, report = compressor.compress(goal, steps or compressor.default_steps())
    else:
        steps = steps or max(300, round(_STEPS_A_SIZE * compressor.default_steps()))
        small, report = _smallest_within(compressor, goal.max_error, steps)
    if compressor.teacher is None or not compressor.teacher.examples.has_labels:
        return small, report
    before = own_metrics(model, model, compressor.teacher.examples)
    after = before and own_metrics(model, small, compressor.teacher.examples)
    metrics = {name: {"before": before[name], "after": after[name]} for name in after}
    return small, dataclasses.replace(report, metrics=metrics)


def _smallest_within(compressor: Compressor, most: float, steps: int) -> tuple[Any, Report]:
    """Bisect the logarithm of the size. If every smaller model fails, return a plain copy."""
    low, high, best = compressor.planner.smallest, count_parameters(compressor.model), None
    while high > _SIZE_RESOLUTION * low:
        budget = round((low * high) ** 0.5)
        small, report = compressor.compress(Goal(max_params=budget), steps)
        if report.agreement is not None and report.agreement.error <= most:
            high, best = report.params_after, (small, report)
        else:
            low = budget + 1
    return best or compressor.compress(Goal(max_params=high), steps)


def _check(model: Any, goal: Goal, data: Any, cores: int, steps: int | None) -> None:
    if not isinstance(model, keras.Model) and type(model) not in TT_CLASSES:
        raise TypeError(
            "`compress` takes a Keras model, or one layer that has a TT twin. "
            f"Received: {type(model).__name__}"
        )
    if not model.built:
        raise ValueError("The model has no weights yet. Train it, or load a trained one, first.")
    if goal.max_error is not None and data is None:
        raise ValueError("`max_error` is measured on `data`. Give some inputs.")
    if arguments.integer("cores", cores, arguments.MAX_CORES) < 2:
        raise ValueError("One core is the dense matrix, so `cores` must be at least 2.")
    if steps is not None:
        arguments.integer("steps", steps)
