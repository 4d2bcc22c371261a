"""Make small models from one original: fit, distil and report."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import all_layers, keras
from keras_ttrnn.compression import distillation
from keras_ttrnn.compression.goal import Goal
from keras_ttrnn.compression.measuring import sensitivity
from keras_ttrnn.compression.measuring.runner import Runner
from keras_ttrnn.compression.measuring.teacher import Agreement, Teacher
from keras_ttrnn.compression.planning.planner import Plan, Planner
from keras_ttrnn.compression.preparing.candidates import find_candidates
from keras_ttrnn.compression.preparing.examples import Examples
from keras_ttrnn.compression.report import Report, layer_report
from keras_ttrnn.models.checkpoint import load_arrays, save_arrays
from keras_ttrnn.models.rebuilding import walk
from keras_ttrnn.models.twins import count_parameters, own_weights
from keras_ttrnn.output import files
from keras_ttrnn.tt.decomposition import Array

_EXACT = 1e-4
_PASSES = 30
_STEP_LIMITS = (300, 3000)
_WORK = 8 * 10**12  # Multiplications by the original. A cheap model gets more steps, up to this.
_LEAST_WORK = 2 * 10**8  # What any step costs, however small the model.
_WRAPPERS = keras.layers.Wrapper, keras.layers.Bidirectional, keras.layers.RNN


class Compressor:
    """Measures a model once, for any number of goals.

    Args:
        folder: For checkpoints. Their names are digests, so that no run takes up another's.
    """

    def __init__(
        self,
        model: keras.Model,
        data: Any = None,
        layers: Iterable[Any] | None = None,
        cores: int = 2,
        folder: Path | None = None,
    ) -> None:
        self.model, self._folder, self.teacher = model, folder, None
        self._candidates = find_candidates(model, layers)
        self.replaceable = [each for each in self._candidates if each.obstacle is None]
        if data is not None:
            self.teacher = Teacher(model, Examples(data, model), self._taught_layers())
        self.planner = Planner(model, self.replaceable, self._curvatures(), cores)

    def default_steps(self) -> int:
        if self.teacher is None:
            return 0
        examples, (least, most) = self.teacher.examples, _STEP_LIMITS
        shapes = [each.shape for each in examples.batch(0)]
        is_recurrent = any(isinstance(each, keras.layers.RNN) for each in all_layers(self.model))
        length = max((shape[1] for shape in shapes if shape[1:] and is_recurrent), default=1)
        work = examples.batch_size * length * count_parameters(self.model)
        steps = _PASSES * examples.count // examples.batch_size
        return max(least, min(steps, max(most, _WORK // max(work, _LEAST_WORK))))

    def compress(self, goal: Goal, steps: int) -> tuple[keras.Model, Report]:
        why_kept = "the budget is better spent so" if goal.max_params else "would not shrink"
        return self.carry_out(self.planner.plan(goal), steps, why_kept)

    def carry_out(self, plan: Plan, steps: int, why_kept: str = "") -> tuple[keras.Model, Report]:
        """Build and distil the model. `why_kept` is the report's note on a layer left alone."""
        copy = self.planner.build(plan).copy
        small, layers = copy(self.model), {id(layer.candidate): layer for layer, _ in plan}
        rows = [
            layer_report(each, layers.get(id(each)), copy(each.layer), why_kept)
            for each in self._candidates
        ]
        report = Report(count_parameters(self.model), count_parameters(small), rows)
        if self.teacher is None:
            return small, report
        student = Runner(small, self.teacher.examples, list(map(copy, self.teacher.layers)))
        start = self.teacher.agreement(student)
        report = dataclasses.replace(report, after_svd=start)
        if start.error < _EXACT:
            return small, report
        cut = (copy(layer.candidate.layer) for layer, option in plan if option.design)
        weights = [
            *(weight for layer in cut for weight in own_weights(layer)),
            *small.trainable_weights,
        ]
        weights = list({id(weight): weight for weight in weights}.values())
        name = repr([[option.design for _, option in plan], report.params_after, steps])
        end = self._distil(self.teacher, student, weights, start, steps, name)
        return small, dataclasses.replace(report, after_distillation=end)

    def _distil(
        self,
        teacher: Teacher,
        student: Runner,
        weights: list[Any],
        start: Agreement,
        steps: int,
        name: str,
    ) -> Agreement:
        """Keep the result only if it is closer."""
        before = student.model.get_weights()
        rate = distillation.RATE * min(1, 4 * start.error)  # A near copy needs only a nudge.
        for attempt in (1, 10):  # Too high a rate can make a recurrent layer chaotic.
            path = self.checkpoint_path(f"{name} {attempt}")
            distillation.distil(teacher, student, weights, steps, rate / attempt, path)
            if (agreement := teacher.agreement(student)).error < start.error:
                return agreement
            student.model.set_weights(before)
        return start

    def _curvatures(self) -> list[Array] | None:
        if self.teacher is None or not self.replaceable:
            return None
        measure = functools.partial(sensitivity.measure, self.teacher, self.replaceable)
        path = self.checkpoint_path("sides")  # The name under which stopped runs have stored them.
        return files.made_once(path, measure, save_arrays, load_arrays) if path else measure()

    def checkpoint_path(self, name: str) -> Path | None:
        if self._folder is None or self.teacher is None:
            return None
        digest = hashlib.sha256(repr([name, *(each.name for each in self.replaceable)]).encode())
        for each in map(np.asarray, (*self.model.get_weights(), *self.teacher.examples.sample())):
            digest.update(repr(each.tolist()).encode() if each.dtype == object else each.tobytes())
        return self._folder / f"{digest.hexdigest()[:16]}.npz"

    def _taught_layers(self) -> list[Any]:
        """Return the layers to be replaced, or the wrappers that call them from inside a loop."""
        replaceable = {id(each.layer) for each in self.replaceable}
        outermost = (
            next((each for each in path if isinstance(each, _WRAPPERS)), path[-1])
            for path in walk(self.model, opens_subclasses=True)
            if id(path[-1]) in replaceable
        )
        return list(dict.fromkeys(outermost))
