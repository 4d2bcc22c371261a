"""Replace a trained model's layers by TT layers, and win back what that loses."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.compression import detectors, speed
from keras_ttrnn.compression.candidates import TT_CLASSES, find_candidates
from keras_ttrnn.compression.compressor import Compressor
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.report import CompressionReport
from keras_ttrnn.compression.scoring import ModelScorer, Score, compared, on_labels
from keras_ttrnn.compression.sources import examples_of
from keras_ttrnn.compression.stepping import Stepper
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.export.c.budget import MARGIN, Limits
from keras_ttrnn.export.checking import Reference, check_import
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import all_layers, is_graph_model, keras, tree
from keras_ttrnn.models.carrying import Carry, arranged, as_given, as_taken, named_inputs
from keras_ttrnn.models.description import signature_of
from keras_ttrnn.models.expansion import TT_LAYERS, expand
from keras_ttrnn.models.loading import is_onnx, opened, original_of
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.targets.c.devices import Cost

_FEW = 16  # Examples on which to cost a model that may not be kept.
_SIZE_RESOLUTION = 1.15
_STEPS_A_SIZE = 0.25  # Of the default, when several sizes are tried.


def compress(
    model: Any,
    *,
    rank: int | None = None,
    max_params: int | None = None,
    tolerance: float | None = None,
    max_error: float | None = None,
    device: str | None = None,
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    max_instructions: int | str | None = None,
    data: Any = None,
    score: Score | None = None,
    negatives: str | os.PathLike[str] | None = None,
    carry: Mapping[str, str] | None = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
    verbose: bool = True,
) -> Any:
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
    source, model = Path(model) if is_onnx(model) else None, opened(model)
    sounds = detectors.read_sounds(model, data, negatives)
    data, notes = examples_of(sounds or data, model, carry=carry)
    small, report = compress_and_report(
        model,
        goal,
        data,
        layers,
        cores,
        steps,
        carry=carry,
        source=source if verbose else None,
        score=score,
        sounds=sounds,
    )
    if verbose:
        reporting.show([*notes, *report.blocks()])
    return small


def compress_and_report(
    model: Any,
    goal: Goal,
    data: Any = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
    folder: Path | None = None,
    carry: Carry | None = None,
    source: Path | None = None,
    score: Score | None = None,
    sounds: Dataset | None = None,
) -> tuple[Any, CompressionReport]:
    """With a `folder` for checkpoints, the same call resumes.

    Args:
        source: The ONNX file that the model was imported from, to time it against.
        sounds: What to choose a keyword model's detector on.
    """
    _check(model, goal, data, cores, steps)
    given, model = model, expand(model) if layers is None and _must_refit(model, goal) else model
    if goal.limits or source:
        try:
            lower(model)  # It names a layer that cannot be exported, before any work is done.
        except ValueError:
            if goal.limits:
                raise
            source = None  # There will be nothing to time.
    scorer = None if score is None else ModelScorer(given, score)
    if layers is None and signature_of(model):
        layers = [each.layer for each in find_candidates(model, None) if each.layer.trainable]
    if carry:
        stepper = Stepper(model, carry, data)
        names = layers and [getattr(each, "name", each) for each in tree.flatten(layers)]
        compressor = Compressor(stepper.sequences, stepper.data, names, cores, folder)
    else:
        compressor = Compressor(model, as_taken(model, data), layers, cores, folder)
    teacher = compressor.teacher
    evaluator = (
        on_labels(given, teacher.examples) if teacher and teacher.examples.has_labels else None
    )
    examples = _sample(compressor) if goal.limits or source else {}
    if teacher and original_of(given):
        check_import(given, examples or _sample(compressor), carry)

    def finished(small: Any) -> Any:
        return stepper.one_step(small) if carry else small

    def inputs(count: int | None = None) -> ExportData:
        return ExportData(as_given([x[:count] for x in examples.values()], list(examples)))

    if (limits := goal.limits) and goal.has_limits:

        def cost_of(small: Any) -> Cost:
            return limits.cost_of(finished(small), inputs(_FEW), carry)

        small, report = _on_device(compressor, limits, cost_of, goal.max_params, steps)
    elif goal.max_error is None:
        small, report = compressor.compress(goal, steps or compressor.default_steps())
    else:
        steps = steps or max(300, round(_STEPS_A_SIZE * compressor.default_steps()))
        small, report = _smallest_within(compressor, goal.max_error, steps)
    small = finished(small)
    if limits:
        taken = limits.cost_of(small, inputs(), carry)
        report = dataclasses.replace(report, cost=taken, on_device=limits.in_words(taken))
    if source:
        example = {name: x[:1] for name, x in examples.items()}
        report = dataclasses.replace(
            report, speed=speed.measure(source, given, small, example, carry)
        )
    about_detector = detectors.renew(small, sounds)  # First, so that a score can use the new one.
    metrics, about_metrics = compared(evaluator, small)
    scores, about_scores = compared(scorer, small)
    notes = *about_detector, *about_metrics, *about_scores
    return small, dataclasses.replace(report, metrics=metrics, scores=scores, notes=notes)


def _must_refit(model: Any, goal: Goal) -> bool:
    """Whether to multiply its TT layers out first. Otherwise they stay as they are.

    That is done if they alone exceed the budget, or if the model is a drop-in that does.
    """
    layers = [each for each in all_layers(model) if isinstance(each, TT_LAYERS)]
    trains = {id(x): math.prod(x.shape) for layer in layers for x in layer.weights}
    if not (trains and goal.max_params and is_graph_model(model)):
        return False
    return goal.max_params < (
        count_parameters(model) if signature_of(model) else sum(trains.values())
    )


def _on_device(
    compressor: Compressor,
    limits: Limits,
    cost_of: Callable[[Any], Cost],
    max_params: int | None,
    steps: int | None,
) -> tuple[Any, CompressionReport]:
    model, planner = compressor.model, compressor.planner
    costs: list[Cost] = []

    def fits(plan: Any) -> bool:
        costs.append(cost_of(planner.build(plan).copy(model)))
        return limits.allows(costs[-1], MARGIN)

    most = max_params or max(count_parameters(model), planner.smallest)
    whole = planner.plan(Goal(max_params=most))
    most = max(min(most, limits.max_flash or most), planner.smallest)
    if (plan := whole if fits(whole) else planner.fitting(fits, most)) is None:
        raise ValueError(limits.refusal(min(costs, key=lambda cost: cost.flash_bytes)))
    why_kept = "the budget is better spent so"
    return compressor.carry_out(plan, steps or compressor.default_steps(), why_kept)


def _sample(compressor: Compressor) -> dict[str, Any]:
    """Costs hardly depend on the examples, so a batch will do, or else random ones."""
    model = compressor.model
    if compressor.teacher is None:
        batch = Reference.of(model, lower(model)[0]).inputs
    else:
        batch = compressor.teacher.examples.nested(compressor.teacher.examples.batch(0))
    names = list(batch if isinstance(batch, Mapping) else named_inputs(model))
    return dict(zip(names, map(np.asarray, arranged(batch, names)), strict=True))


def _smallest_within(
    compressor: Compressor, most: float, steps: int
) -> tuple[Any, CompressionReport]:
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
