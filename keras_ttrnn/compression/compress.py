"""Replace a trained model's layers by TT layers, and win back what that loses."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_ttrnn import reporting
from keras_ttrnn.compression.batches import DataBatches, read_examples, read_sounds
from keras_ttrnn.compression.candidates import TT_CLASSES, find_candidates
from keras_ttrnn.compression.compressor import Compressed, Compressor
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.scoring import (
    ModelScorer,
    OnnxSource,
    Score,
    compared,
    measure_speed,
    on_labels,
)
from keras_ttrnn.compression.stepping import Stepper
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Stream, stream_of, to_json
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import all_layers, is_graph_model, keras, tree
from keras_ttrnn.models.carrying import (
    Carry,
    given_inputs,
)
from keras_ttrnn.models.description import DataDescription, signature_of
from keras_ttrnn.models.expansion import TT_LAYERS, expand
from keras_ttrnn.models.loading import is_onnx, opened, original_of
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.tasks import judging

_FEW = 16  # Examples on which to cost a model that may not be kept.
_NO_DETECTOR = (
    "The new model has no detector, because the original's threshold does not suit new weights. "
    "`listen` needs one, and so does the C that reports events. To choose one, compress with the "
    "labelled recordings as --data, and other sounds as --negatives."
)


def compress(
    model: keras.layers.Layer | str | os.PathLike[str],
    *,
    rank: int | None = None,
    max_params: int | None = None,
    tolerance: float | None = None,
    max_error: float | None = None,
    device: str | None = None,
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    max_instructions: int | str | None = None,
    data: object = None,
    score: Score | None = None,
    negatives: str | os.PathLike[str] | None = None,
    carry: Mapping[str, str] | None = None,
    layers: Iterable[str | keras.layers.Layer] | None = None,
    cores: int = 2,
    steps: int | None = None,
    verbose: bool = True,
) -> keras.Model:
    """Return an uncompiled copy of `model` with TT recurrent, dense, Conv1D and embedding layers.

    Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`, or a device's limits. All
    but `rank` and `tolerance` choose each kernel's kind of train, and may narrow hidden layers.
    Expect to need `data`.

    Args:
        model: A built model, one built layer, or the path of a Keras or ONNX file. It is not
            changed.
        rank: The rank of every layer, in balanced trains.
        max_params: The most parameters of the whole model.
        tolerance: The most relative error, in the Frobenius norm, that TT-SVD may give a matrix.
            With data, the matrices then move freely.
        max_error: The most error of any output, as a share of its spread, on a held-out part of
            `data`. It distils about five sizes, and finds the smallest to within 15%.
        device, max_flash, max_ram, max_instructions: As for `find`: the budget of the model as C in
            integers. `max_params` may go with them.
        data: Inputs, as arrays or a `tf.data.Dataset`. The copy is trained on them to give the
            original's outputs. Labels, as `(inputs, labels)`, are only for the report, and
            sample weights are refused. A dict is matched by name.
            For a subclassed model, several inputs are a list or a dict, and a
            dataset is batched. A stateful model starts each batch from zero. It may also be a
            path that the command takes, or a DataFrame for a model from `find` or `compare`.
        score: Your own measure of a model, for the report alone: a function that takes a model and
            returns a number, or a dict of named numbers. It gets a copy of the original before
            any training, and a copy of the result. Both are compiled if the original is.
        negatives: For a keyword model from `find` or `compare`: audio in which no word is said.
            With it, and the labelled recordings as `data`, the detector is chosen again. Without
            it, the copy has no detector.
        carry: For a model of one step, each output that feeds an input, and that input's name. The
            other inputs' `data` then has an axis of steps after the examples. States start at zero.
        layers: The layers to replace, or their names. A wrapper means all that it holds.
            Default: all, but for the fixed ones of an imported model.
        cores: The number of cores in each train. More allow a smaller model, of balanced trains.
        steps: The batches to train on. Default: 30 passes, at least 300, and beyond 3,000
            only as far as the model is cheap to run. Under `max_error`, a quarter for each size.
        verbose: Whether to print the report.
    """
    limits = Limits.of(
        device, max_flash=max_flash, max_ram=max_ram, max_instructions=max_instructions
    )
    goal = Goal(rank, max_params, tolerance, max_error, limits)
    path, model = Path(model) if verbose and is_onnx(model) else None, opened(model)
    small, report = compress_and_report(
        model,
        goal,
        data,
        layers,
        cores,
        steps,
        carry=carry,
        score=score,
        negatives=negatives,
        timed=OnnxSource.read(path) if path else None,
    )
    if verbose:
        reporting.show(report.blocks())
    return small


def compress_and_report(
    model: keras.Model,
    goal: Goal,
    data: object = None,
    layers: Iterable[str | keras.layers.Layer] | None = None,
    cores: int = 2,
    steps: int | None = None,
    *,
    carry: Carry | None = None,
    score: Score | None = None,
    negatives: str | os.PathLike[str] | None = None,
    flags: Mapping[str, Any] = {},
    seed: int = 0,
    folder: Path | None = None,
    timed: OnnxSource | None = None,
) -> Compressed:
    """Do the work of `compress`, and of the command.

    Args:
        flags, seed: How to read and split a table.
        folder: For checkpoints, so that the same call resumes.
        timed: The ONNX file that the model was imported from, to time the result against.
    """
    _check(model, goal, data, carry, cores, steps)
    sounds = read_sounds(model, data, negatives, seed)
    read, data_notes = None, list[str]()
    if data is not None:
        read, data_notes = read_examples(sounds or data, model, carry, flags, seed)
    given, model = model, expand(model) if layers is None and _must_refit(model, goal) else model
    if goal.limits or timed:
        try:
            lower(model)  # It names a layer that cannot be exported, before any work is done.
        except ValueError:
            if goal.limits:
                raise
            timed = None
    scorer = None if score is None else ModelScorer(given, score)
    if layers is None and signature_of(model):
        layers = [each.layer for each in find_candidates(model, None) if each.layer.trainable]
    stepper = Stepper(model, carry, read) if carry and read else None
    batches = stepper.batches if stepper else DataBatches(read, model) if read else None
    if stepper:
        model = stepper.sequences
        layers = layers and [getattr(each, "name", each) for each in tree.flatten(layers)]
    compressor = Compressor(model, batches, layers, cores, folder)
    evaluator = on_labels(given, batches) if batches and batches.has_labels else None
    sample = batches.batch(0) if batches else []  # Costs and times hardly depend on the examples.
    if not sample and (goal.limits or timed):
        sample = Reference.of(model, lower(model)[0]).batch
    if batches and original_of(given):  # Does the import agree with its file on this data?
        reference = Reference(given, given_inputs(given, carry), ExportData(sample))
        reference.check(reference.answer)

    def finished(small: keras.Model) -> keras.Model:
        return stepper.one_step(small) if stepper else small

    if (limits := goal.limits) and goal.has_limits:
        few = ExportData([x[:_FEW] for x in sample])
        small, report = compressor.fit_device(
            limits, lambda each: limits.cost_of(finished(each), few, carry), goal.max_params, steps
        )
    else:
        small, report = compressor.compress(goal, steps)
    small = finished(small)
    if limits:
        cost = limits.cost_of(small, ExportData(sample), carry)
        report = replace(report, cost=cost, on_device=limits.in_words(cost))
    if timed:
        report = replace(report, speed=measure_speed(timed, given, small, sample, carry))
    about_detector = _renew_detector(small, sounds)  # First, so that a score can use the new one.
    metrics, about_metrics = compared(evaluator, small)
    scores, about_scores = compared(scorer, small)
    notes = *about_detector, *about_metrics, *about_scores
    return small, replace(
        report, metrics=metrics, scores=scores, data_notes=tuple(data_notes), notes=notes
    )


def _renew_detector(small: keras.Model, sounds: Dataset | None) -> list[str]:
    """Choose a keyword model's detector again or remove it, and return notes for the report."""
    if (stream := stream_of(small)) is None:
        return []
    if sounds:
        rate = stream.detector.false_alarms if stream.detector else judging.FALSE_ALARMS
        return judging.judge(small, sounds, rate)
    if stream.weights or not stream.detector:  # The weights are those that it was chosen for.
        return []
    (description,) = (each for each in all_layers(small) if isinstance(each, DataDescription))
    description.add(stream=to_json(Stream, replace(stream, detector=None)))
    return [_NO_DETECTOR]


def _must_refit(model: keras.Model, goal: Goal) -> bool:
    """Whether to multiply its TT layers out first. Otherwise they stay as they are.

    That is done if they alone exceed the budget, or if the model is a drop-in that does.
    """
    layers = [each for each in all_layers(model) if isinstance(each, TT_LAYERS)]
    trains = {id(x): math.prod(x.shape) for layer in layers for x in layer.weights}
    if not (trains and goal.max_params and is_graph_model(model)):
        return False
    size = count_parameters(model) if signature_of(model) else sum(trains.values())
    return size > goal.max_params


def _check(
    model: keras.Model, goal: Goal, data: object, carry: Carry | None, cores: int, steps: int | None
) -> None:
    if not isinstance(model, keras.Model) and type(model) not in TT_CLASSES:
        raise TypeError(
            "`compress` takes a Keras model, or one layer that has a TT twin. "
            f"Received: {type(model).__name__}"
        )
    if not model.built:
        raise ValueError("The model has no weights yet. Train it, or load a trained one, first.")
    if goal.max_error is not None and data is None:
        raise ValueError("`max_error` is measured on `data`. Give some inputs.")
    if carry and data is None:
        raise ValueError("`carry` needs `data`: sequences of the inputs that are not carried.")
    if arguments.integer("cores", cores, arguments.MAX_CORES) < 2:
        raise ValueError("One core is the dense matrix, so `cores` must be at least 2.")
    if steps is not None:
        arguments.integer("steps", steps)
