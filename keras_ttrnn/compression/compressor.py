"""Make small models from one original: fit, distil and report."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from keras_ttrnn import files
from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.compression.candidates import find_candidates
from keras_ttrnn.compression.distillation import Student
from keras_ttrnn.compression.planner import Goal, Plan, Planner
from keras_ttrnn.compression.report import CompressionReport, layer_report
from keras_ttrnn.compression.teacher import TeacherModel, measure_curvatures
from keras_ttrnn.export.c.budget import MARGIN, Limits
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.models.rebuilding import walk
from keras_ttrnn.models.training import load_arrays, save_arrays
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.targets.c.devices import Cost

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


class Compressor:
    """Measures a model once, for any number of goals.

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
