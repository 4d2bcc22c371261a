"""Replace a trained model's layers by TT layers, and win back what that loses."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import input_structure, is_graph_model, tensorflow
from keras_ttrnn.backend.internals import Copy
from keras_ttrnn.compression import ranks
from keras_ttrnn.compression.candidates import TT_CLASSES, Candidate, find_candidates, subclassed
from keras_ttrnn.compression.distillation import LEARNING_RATE, Lesson
from keras_ttrnn.compression.examples import Examples
from keras_ttrnn.compression.ranks import Option
from keras_ttrnn.compression.report import LayerReport, Report
from keras_ttrnn.layers import arguments
from keras_ttrnn.models.rebuilding import Rebuilder, walk
from keras_ttrnn.models.twins import own_weights
from keras_ttrnn.output import tables
from keras_ttrnn.tt.designs import Design

_EXACT = 1e-4
_EPOCHS = 30
_STEP_LIMITS = (300, 3000)


def compress(
    model: Any,
    *,
    rank: int | None = None,
    max_params: int | None = None,
    tolerance: float | None = None,
    data: Any = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
    verbose: bool = True,
) -> Any:
    """Return an uncompiled copy of `model` whose recurrent, dense and embedding layers are TT.

    Give exactly one of `rank`, `max_params` and `tolerance`. A layer that would not shrink is left
    alone. Trained matrices are seldom of low rank, so expect to need `data`.

    Args:
        model: A built Sequential or functional model, or one built layer. It is not changed.
        rank: The rank of every layer.
        max_params: The most parameters of the whole model.
        tolerance: The most relative error, in the Frobenius norm, that TT-SVD may give a matrix.
        data: Inputs without labels, as arrays or a `tf.data.Dataset`. The copy is trained on them
            to give the original's states and outputs.
        layers: The layers to replace, or their names. Default: all.
        cores: The number of cores in each train.
        steps: The batches to train on. Default: 30 passes, within 300 to 3,000 batches.
        verbose: Whether to print the report.
    """
    tensorflow("`compress`")
    goal = Goal(rank, max_params, tolerance)
    small, report = compress_and_report(model, goal, data, layers, cores, steps)
    if verbose:
        tables.show(report.blocks())
    return small


@dataclasses.dataclass(frozen=True)
class Goal:
    rank: int | None = None
    max_params: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) != 1:
            raise ValueError(
                f"Give exactly one of `rank`, `max_params` and `tolerance`. Received: {given}"
            )
        ((name, value),) = given.items()
        if name != "tolerance":
            arguments.integer(name, value, 2**62)
        elif not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
            raise ValueError(f"`tolerance` must be from 0 to 1. Received: tolerance={value!r}")

    def choose(self, layers: list[list[Option]], fixed: int) -> list[Option]:
        if self.max_params is not None:
            return ranks.within_budget(layers, self.max_params, fixed)
        if self.rank is not None:
            return [ranks.at_rank(choices, self.rank) for choices in layers]
        return [ranks.within_tolerance(choices, self.tolerance or 0) for choices in layers]


def compress_and_report(
    model: Any,
    goal: Goal,
    data: Any = None,
    layers: Iterable[Any] | None = None,
    cores: int = 2,
    steps: int | None = None,
) -> tuple[Any, Report]:
    _check(model, data, cores, steps)
    examples = None if data is None else Examples.of(data, model)
    candidates = find_candidates(model, layers)
    free = [each for each in candidates if each.obstacle is None]
    choices = [ranks.options(each.matrices, each.kernels, cores) for each in free]
    fixed = _count(model) - sum(each.matrices.parameters for each in free)
    twins = {
        id(candidate.layer): functools.partial(candidate.twin, option.design)
        for candidate, option in zip(free, goal.choose(choices, fixed), strict=True)
        if option.design is not None
    }
    rebuilder = Rebuilder(twins, _transfer)
    small = rebuilder.rebuild(model)
    unshrunk = "would not shrink" if goal.max_params is None else "the budget is better spent so"
    rows = [_layer_report(each, rebuilder.copy(each.layer), unshrunk) for each in candidates]
    report = Report(_count(model), _count(small), rows)
    if examples is None:
        return small, report
    lesson = Lesson(model, small, _taps(model, twins, rebuilder.copy), examples)
    report = dataclasses.replace(report, after_svd=lesson.agreement())
    if not twins or (report.after_svd and report.after_svd.error < _EXACT):
        return small, report
    replaced = (rebuilder.copy(each.layer) for each in free if id(each.layer) in twins)
    cut = [weight for layer in replaced for weight in own_weights(layer)]
    return small, _distil(lesson, small, cut, report, steps or default_steps(examples))


def _check(model: Any, data: Any, cores: int, steps: int | None) -> None:
    if not is_graph_model(model) and type(model) not in TT_CLASSES:
        raise subclassed(model)
    if not model.built:
        raise ValueError("The model has no weights yet. Train it, or load a trained one, first.")
    if data is not None and input_structure(model) is None:
        raise ValueError(
            "`data` needs a model that starts with `keras.Input`. Put the layer in one."
        )
    if arguments.integer("cores", cores, arguments.MAX_CORES) < 2:
        raise ValueError("One core is the dense matrix, so `cores` must be at least 2.")
    if steps is not None:
        arguments.integer("steps", steps)


def _count(model: Any) -> int:
    # Keras 2 lists a vocabulary among the weights, with no shape.
    shapes = {id(each): each.shape for each in model.weights if hasattr(each, "shape")}
    return sum(map(math.prod, shapes.values()))


def _transfer(layer: Any, twin: Any) -> None:
    twin.approximate([weight.numpy() for weight in own_weights(layer)])


def _layer_report(candidate: Candidate, copy: Any, unshrunk: str) -> LayerReport:
    sizes = _count(candidate.layer), _count(copy)
    if type(copy) is type(candidate.layer):
        return LayerReport(candidate.name, *sizes, note=candidate.obstacle or unshrunk)
    errors = (
        float(np.linalg.norm(new - old) / (np.linalg.norm(old) or 1))
        for old, new in zip(candidate.kernels, copy.dense_weights(), strict=False)
    )
    bonds = Design(copy.cores, copy.rank).train.ranks
    return LayerReport(candidate.name, *sizes, bonds, tuple(errors))


def _taps(model: Any, twins: dict[int, Any], copy: Copy) -> list[tuple[Any, Any]]:
    """Pair the replaced layers, or the wrappers that call them, perhaps from inside a loop."""
    outermost = (
        next(layer for layer in path if not is_graph_model(layer))
        for path in walk(model)
        if id(path[-1]) in twins
    )
    return [(layer, copy(layer)) for layer in dict.fromkeys(outermost)]


def default_steps(examples: Examples) -> int:
    steps = _EPOCHS * examples.count // examples.batch_size
    return min(max(steps, _STEP_LIMITS[0]), _STEP_LIMITS[1])


def _distil(lesson: Lesson, small: Any, cut: list[Any], report: Report, steps: int) -> Report:
    """Train the cut layers and all that is trainable, and keep the result only if it is closer."""
    weights = list({id(weight): weight for weight in (*cut, *small.trainable_weights)}.values())
    before = small.get_weights()
    worst = max(error for layer in report.layers for error in layer.errors)
    rate = LEARNING_RATE * min(1, 2 * worst)  # A near copy needs only a nudge.
    start = lesson.agreement()
    for attempt in (rate, rate / 10):  # Too high a rate can make a recurrent layer chaotic.
        lesson.distil(weights, steps, attempt)
        if (agreement := lesson.agreement()).error < start.error:
            return dataclasses.replace(report, after_distillation=agreement)
        small.set_weights(before)
    return dataclasses.replace(report, after_distillation=start)
