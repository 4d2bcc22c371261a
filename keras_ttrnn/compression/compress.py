"""Replace a trained model's layers by TT layers, and win back what that loses."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from keras_ttrnn import files, reporting
from keras_ttrnn.compression.batches import DataBatches, read_examples, read_sounds
from keras_ttrnn.compression.candidates import TT_CLASSES, find_candidates
from keras_ttrnn.compression.distillation import Student
from keras_ttrnn.compression.planner import Goal, Plan, Planner
from keras_ttrnn.compression.report import (
    CompressionReport,
    ModelScorer,
    OnnxSource,
    Score,
    compared,
    layer_report,
    measure_speed,
    on_labels,
)
from keras_ttrnn.compression.stepping import Stepper
from keras_ttrnn.compression.teacher import TeacherModel, measure_curvatures
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Stream, stream_of, to_json
from keras_ttrnn.export.c.budget import MARGIN, Limits
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import all_layers, is_graph_model, keras, tree
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.models.carrying import (
    Carry,
    given_inputs,
)
from keras_ttrnn.models.description import DataDescription, signature_of
from keras_ttrnn.models.expansion import TT_LAYERS, expand
from keras_ttrnn.models.loading import is_onnx, opened, original_of
from keras_ttrnn.models.training import load_arrays, save_arrays
from keras_ttrnn.models.twins import count_parameters, walk
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.tasks import judging

Compressed: TypeAlias = tuple[keras.Model, CompressionReport]

_FIRST_HEAT = 1 / 16  # Of the steps. A race of four adds half of them in all.
_LEAST_STEPS_TO_RACE = 400  # With fewer, the heats are too short to tell, and mostly tracing.
_SIZE_RESOLUTION = 1.15  # Of the search for the smallest size within an error.
_STEPS_A_SIZE = 0.25  # Of the default, when several sizes are tried.
_PASSES = 30
_STEP_LIMITS = (300, 3000)
_WORK = 8 * 10**12  # Multiplications by the original. A cheap model gets more steps, up to this.
_LEAST_WORK = 2 * 10**8  # What any step costs, however small the model.
_BETTER_SPENT = "the budget is better spent so"
_WRAPPERS = keras.layers.Wrapper, keras.layers.Bidirectional, keras.layers.RNN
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


class Compressor:
    """Makes small models from one original, which it measures only once.

    Args:
        folder: For checkpoints. Their names are digests, so that no run takes up another's.
    """

    def __init__(
        self,
        model: keras.Model,
        examples: DataBatches | None = None,
        layers: Iterable[str | keras.layers.Layer] | None = None,
        cores: int = 2,
        folder: Path | None = None,
    ) -> None:
        self.model, self._folder, self.teacher = model, folder, None
        self._candidates = find_candidates(model, layers)
        self.replaceable = [each for each in self._candidates if each.obstacle is None]
        if examples:
            self.teacher = TeacherModel(model, examples, self._taught_layers())
        self.planner = Planner(model, self.replaceable, self._curvatures(), cores)

    def default_steps(self) -> int:
        if self.teacher is None:
            return 0
        examples, (least, most) = self.teacher.examples, _STEP_LIMITS
        shapes = [each.shape for each in examples.batch(0)]
        is_recurrent = any(isinstance(each, keras.layers.RNN) for each in all_layers(self.model))
        length = max((shape[1] for shape in shapes if shape[1:] and is_recurrent), default=1)
        work = examples.batch_size * length * count_parameters(self.model)
        steps = _PASSES * examples.count * examples.pieces // examples.batch_size
        return max(least, min(steps, max(most, _WORK // max(work, _LEAST_WORK))))

    def compress(self, goal: Goal, steps: int | None = None) -> Compressed:
        """Meet any goal but a device's limits."""
        if goal.max_error is not None:
            steps = steps or max(300, round(_STEPS_A_SIZE * self.default_steps()))
            return self._smallest_within(goal.max_error, steps)
        plans, steps = [self.planner.plan(goal)], steps or self.default_steps()
        if goal.max_params and self.teacher and steps >= _LEAST_STEPS_TO_RACE:
            plans = self.planner.entrants(goal.max_params)
        return self.best_of(plans, steps, _BETTER_SPENT if goal.max_params else "would not shrink")

    def fit_device(
        self,
        limits: Limits,
        cost_of: Callable[[keras.Model], Cost],
        max_params: int | None,
        steps: int | None,
    ) -> Compressed:
        planner, costs = self.planner, []

        def fits(plan: Plan) -> bool:
            costs.append(cost_of(planner.build(plan).copy(self.model)))
            return limits.allows(costs[-1], MARGIN)

        most = max_params or max(count_parameters(self.model), planner.smallest)
        whole = planner.plan(Goal(max_params=most))
        most = max(min(most, limits.max_flash or most), planner.smallest)
        if (plan := whole if fits(whole) else planner.fitting(fits, most)) is None:
            raise ValueError(limits.refusal(min(costs, key=lambda cost: cost.flash_bytes)))
        return self.best_of([plan], steps or self.default_steps())

    def best_of(self, plans: list[Plan], steps: int, why_kept: str = _BETTER_SPENT) -> Compressed:
        """Build the models and distil the best. `why_kept` is the note on a layer left alone."""
        copies = [self.planner.build(plan).copy for plan in plans]
        reports = [self._report(*each, why_kept) for each in zip(plans, copies, strict=True)]
        if self.teacher is None:
            return copies[0](self.model), reports[0]
        students = [Student(self.teacher, *each) for each in zip(plans, copies, strict=True)]
        winner = self._race(students, steps)
        winner.learn(steps, self.checkpoint_path)
        return winner.model, dataclasses.replace(
            reports[students.index(winner)],
            after_svd=winner.start,
            after_distillation=None if winner.is_exact else winner.agreement,
        )

    def _smallest_within(self, max_error: float, steps: int) -> Compressed:
        """Bisect the logarithm of the size. If every smaller model fails, return a plain copy."""
        low, high, best = self.planner.smallest, count_parameters(self.model), None
        while high > _SIZE_RESOLUTION * low:
            budget = round((low * high) ** 0.5)
            small, report = self.compress(Goal(max_params=budget), steps)
            if report.agreement is not None and report.agreement.error <= max_error:
                high, best = report.params_after, (small, report)
            else:
                low = budget + 1
        return best or self.compress(Goal(max_params=high), steps)

    def _race(self, students: list[Student], steps: int) -> Student:
        """Distil each briefly, then the closer half for twice as long, until one is left.

        What a fit loses says too little about how much of it distillation will win back.
        """
        heat = round(_FIRST_HEAT * steps)
        while len(students) > 1:
            for each in students:
                each.learn(heat, self.checkpoint_path)
            ranked = sorted(students, key=lambda x: np.nan_to_num(x.agreement.loss, nan=np.inf))
            students, heat = ranked[: (len(ranked) + 1) // 2], 2 * heat
        return students[0]

    def _report(self, plan: Plan, copy: Copy, why_kept: str) -> CompressionReport:
        layers = {id(layer.candidate): layer for layer, _ in plan}
        rows = [
            layer_report(each, layers.get(id(each)), copy(each.layer), why_kept)
            for each in self._candidates
        ]
        return CompressionReport(
            count_parameters(self.model), count_parameters(copy(self.model)), rows
        )

    def _curvatures(self) -> list[Array] | None:
        if self.teacher is None or not self.replaceable:
            return None
        measure = functools.partial(measure_curvatures, self.teacher, self.replaceable)
        path = self.checkpoint_path("curvatures")
        return files.made_once(path, measure, save_arrays, load_arrays) if path else measure()

    def checkpoint_path(self, name: str) -> Path | None:
        if self._folder is None or self.teacher is None:
            return None
        digest = hashlib.sha256(repr([name, *(each.name for each in self.replaceable)]).encode())
        for each in map(
            np.asarray, (*self.model.get_weights(), *self.teacher.examples.fingerprint())
        ):
            digest.update(repr(each.tolist()).encode() if each.dtype == object else each.tobytes())
        return self._folder / f"{digest.hexdigest()[:16]}.npz"

    def _taught_layers(self) -> list[keras.layers.Layer]:
        """Return the layers to be replaced, or the wrappers that call them from inside a loop."""
        replaceable = {id(each.layer) for each in self.replaceable}
        outermost = (
            next((each for each in path if isinstance(each, _WRAPPERS)), path[-1])
            for path in walk(self.model, opens_subclasses=True)
            if id(path[-1]) in replaceable
        )
        return list(dict.fromkeys(outermost))
