"""One small model on its way from the fit to the end of distillation."""

from collections.abc import Callable
from pathlib import Path

from keras_ttrnn.compression import distillation
from keras_ttrnn.compression.measuring.runner import Runner
from keras_ttrnn.compression.measuring.teacher import Teacher
from keras_ttrnn.compression.planning.planner import Plan, describe
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.models.twins import own_weights

_EXACT = 1e-4


class Student:
    """The model that a plan gives.

    Args:
        copy: Returns the new model, or any layer of it, for the original's.

    Attributes:
        start, agreement: How close it was after the fit, and how close it is now.
    """

    def __init__(self, teacher: Teacher, plan: Plan, copy: Copy) -> None:
        self._teacher, self.model = teacher, copy(teacher.runner.model)
        self._runner = Runner(self.model, teacher.examples, list(map(copy, teacher.layers)))
        cut = (copy(layer.candidate.layer) for layer, option in plan if option.design)
        weights = [*(x for layer in cut for x in own_weights(layer)), *self.model.trainable_weights]
        self._weights = list({id(weight): weight for weight in weights}.values())
        self._history = describe(plan)
        self.start = self.agreement = teacher.agreement(self._runner)

    @property
    def is_exact(self) -> bool:
        return self.start.error < _EXACT

    def learn(self, steps: int, checkpoint_path: Callable[[str], Path | None]) -> None:
        """Distil for so many more steps. Keep the result only if it is closer."""
        if self.is_exact:
            return
        before = self.model.get_weights()
        rate = distillation.RATE * min(1, 4 * self.start.error)  # A near copy needs only a nudge.
        for attempt in (1, 10):  # Too high a rate can make a recurrent layer chaotic.
            self._history += f" {steps}"
            path = checkpoint_path(self._history)
            distillation.distil(
                self._teacher, self._runner, self._weights, steps, rate / attempt, path
            )
            if (agreement := self._teacher.agreement(self._runner)).error < self.agreement.error:
                self.agreement = agreement
                return
            self.model.set_weights(before)
