"""Tell the class of the example that has just ended, in a stream of them that has no reset."""

from typing import Any

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.tasks.kinds.classes import Classification
from keras_ttrnn.tasks.kinds.task import Options

_WEIGHT_DECAY = 0.02


class StreamClassification(Classification):
    """It never pools over time, since a maximum or a mean would never forget.

    In training its model answers at every step, and the targets are shares of the classes.
    """

    label_smoothing = 0.02  # More would crowd the scores among which a threshold must choose.

    def entropy(self, y: Tensor, outputs: Tensor) -> Tensor:
        return keras.losses.categorical_crossentropy(y, outputs, False, self.label_smoothing)

    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        return keras.metrics.categorical_accuracy(y, outputs)

    def options(self, reading: str) -> Options:
        """Sounds gain from both of the others, so they start with them. Few clips always vary."""
        unused = ("pools", "augment") if self.schema.has_few_clips else ("pools",)
        options = {name: x for name, x in super().options(reading).items() if name not in unused}
        return {name: x[::-1] for name, x in options.items()} if self.schema.front_end else options

    def defaults(self) -> dict[str, Any]:
        return {"weight_decay": _WEIGHT_DECAY}

    def check_reading(self, reading: str) -> None:
        if reading != "rows":
            raise ValueError(f"--reading {reading} is for images that are no stream. Leave it out.")
