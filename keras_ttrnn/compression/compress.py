"""Replace a trained model's layers by TT layers, and win back what that loses."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import keras, tensorflow
from keras_ttrnn.compression.compressor import Compressor
from keras_ttrnn.compression.goal import Goal
from keras_ttrnn.compression.preparing.candidates import TT_CLASSES
from keras_ttrnn.compression.preparing.sources import examples_of
from keras_ttrnn.compression.report import Report, own_metrics
from keras_ttrnn.export.c.budget import MARGIN, Limits
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import Examples
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers import arguments
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.output import tables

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
        model: A built model, or one built layer. It is not changed.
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
        layers: The layers to replace, or their names. A wrapper means all that it holds.
            Default: all.
        cores: The number of cores in each train. More allow a smaller model, of balanced trains.
        steps: The batches of 64 to train on. Default: 30 passes, at least 300, and beyond 3,000
            only as far as the model is cheap to run. Under `max_error`, a quarter for each size.
        verbose: Whether to print the report.
    """
    tensorflow("`compress`")
    limits = Limits.of(
        device, max_flash=max_flash, max_ram=max_ram, max_instructions=max_instructions
    )
    goal = Goal(rank, max_params, tolerance, max_error, limits)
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
    if goal.limits:
        lower(model)  # It names a layer that has no C, before any work is done.
    compressor = Compressor(model, data, layers, cores, folder)
    examples = goal.limits and _calibration(compressor)
    if goal.limits and examples and goal.has_limits:
        small, report = _on_device(compressor, goal.limits, examples, goal.max_params, steps)
    elif goal.max_error is None:
        small, report = compressor.compress(goal, steps or compressor.default_steps())
    else:
        steps = steps or max(300, round(_STEPS_A_SIZE * compressor.default_steps()))
        small, report = _smallest_within(compressor, goal.max_error, steps)
    if goal.limits and examples:
        cost = goal.limits.cost_of(small, examples)
        report = dataclasses.replace(report, cost=cost, on_device=goal.limits.in_words(cost))
    if compressor.teacher is None or not compressor.teacher.examples.has_labels:
        return small, report
    before = own_metrics(model, model, compressor.teacher.examples)
    after = before and own_metrics(model, small, compressor.teacher.examples)
    metrics = {name: {"before": before[name], "after": after[name]} for name in after}
    return small, dataclasses.replace(report, metrics=metrics)


def _on_device(
    compressor: Compressor,
    limits: Limits,
    examples: Examples,
    max_params: int | None,
    steps: int | None,
) -> tuple[Any, Report]:
    model, planner = compressor.model, compressor.planner
    few, costs = Examples(examples.x[:_FEW]), []

    def fits(plan: Any) -> bool:
        costs.append(limits.cost_of(planner.build(plan).copy(model), few))
        return limits.allows(costs[-1], MARGIN)

    most = max_params or max(count_parameters(model), planner.smallest)
    whole = planner.plan(Goal(max_params=most))
    most = max(min(most, limits.max_flash or most), planner.smallest)
    if (plan := whole if fits(whole) else planner.fitting(fits, most)) is None:
        raise ValueError(limits.refusal(min(costs, key=lambda cost: cost.flash_bytes)))
    why_kept = "the budget is better spent so"
    return compressor.carry_out(plan, steps or compressor.default_steps(), why_kept)


def _calibration(compressor: Compressor) -> Examples:
    """Costs hardly depend on the examples, so a batch will do, or else random ones."""
    if compressor.teacher is None:
        return Examples(Reference.of(compressor.model, lower(compressor.model)[0]).inputs)
    return Examples(np.asarray(compressor.teacher.examples.batch(0)[0]))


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
