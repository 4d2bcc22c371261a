"""Join examples end to end, so that a model learns to forget each by the end of the next."""

import math
from typing import Any, Self

import numpy as np

from keras_ttrnn.backend.batches import Batch, Shape, padded_length
from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset, Split, Values
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.tasks.streams.sounds import Sounds, steps_of
from keras_ttrnn.tasks.training.batching import augmented, shifted

_IN_TRAINING, _IN_VALIDATION = 4, 16  # Examples in a row.
_EXAMPLES_A_STRETCH = 8  # For each of which training gets a stretch that holds no word.
_STRETCH_WEIGHT = 2  # In examples. At 1, keywords gained 0.2 points, and 7 in 100 more were missed.
_REVIEWED_AN_EXAMPLE = 8  # Frames of negatives, after each epoch. That adds about a twentieth.


class Joiner:
    """Gives rows of frames, the shares of the classes at each step, and each step's weight.

    An example is taught at its last step, and a stretch with no word over its second half. A row
    starts from a reset, so single examples are learnt too.

    Args:
        stride: The frames for each of the model's outputs.
        sounds: What is to be mixed in and put between, for a stream of sounds in training.
    """

    def __init__(
        self,
        split: Split,
        classes: int,
        stride: int,
        in_a_row: int,
        augment: bool = False,
        sounds: Sounds | None = None,
    ) -> None:
        self._split, self._classes, self._stride, self._in_a_row = split, classes, stride, in_a_row
        self._augment, self._sounds, self.count = augment, sounds, len(split.y)
        x_shape = None, None, math.prod(split.x.shape[2:])
        self.shapes: tuple[Shape, ...] = x_shape, (None, None, classes), (None, None)

    @classmethod
    def both(cls, data: Dataset, stride: int, augment: bool) -> tuple[Self, Self]:
        """Return those of training and of validation."""
        classes = len(data.schema.target.classes)
        sounds = Sounds(data.schema, data.train, data.backgrounds[0]) if data.backgrounds else None
        return (
            cls(data.train, classes, stride, _IN_TRAINING, augment, sounds),
            cls(data.validation, classes, stride, _IN_VALIDATION),
        )

    def callbacks(self, model: keras.Model) -> list[keras.callbacks.Callback]:
        """Return what is to run in training, where `model` answers at every step."""
        # On JAX, `predict_on_batch` fails in a model that is compiled with `steps_per_execution`.
        uncompiled = keras.Model(model.inputs[0], model.outputs[0])

        def review(*_: Any) -> None:
            if self._sounds:
                self._sounds.review(uncompiled.predict_on_batch, _REVIEWED_AN_EXAMPLE * self.count)

        return [keras.callbacks.LambdaCallback(on_epoch_end=review)]

    def __call__(self, chosen: Values) -> Batch:
        generator = np.random.default_rng(chosen)
        rows = math.ceil(len(chosen) / self._in_a_row)
        pieces = self._examples(self._in_series(chosen, rows), generator)
        if self._sounds:
            lengths = [len(frames) for frames, _ in pieces[::_EXAMPLES_A_STRETCH]]
            stretches = [self._sounds.stretch(length, generator) for length in lengths]
            rows = math.ceil((len(chosen) + len(stretches)) / (self._in_a_row + 1))
            pieces += stretches
        order = generator.permutation(len(pieces)) if self._sounds else np.arange(len(pieces))
        longest = max(sum(len(pieces[i][0]) for i in order[row::rows]) for row in range(rows))
        if self._split.x.shape[1] is None:
            longest = padded_length(longest)
        steps, stride = max(longest // self._stride, 1), self._stride
        x = np.empty((rows, max(longest, stride), pieces[0][0].shape[1]), np.float32)
        y, weights = np.zeros((rows, steps, self._classes), "f4"), np.zeros((rows, steps), "f4")
        for row in range(rows):
            end = 0
            for index in order[row::rows]:
                frames, shares = pieces[index]
                x[row, end : end + len(frames)] = frames
                end += len(frames)
                is_stretch = index >= len(chosen)
                last = max(end // stride, 1)
                taught = slice(last - max(is_stretch * len(frames) // stride // 2, 1), last)
                y[row, taught] = shares
                weights[row, taught] = _STRETCH_WEIGHT / (last - taught.start) if is_stretch else 1
            x[row, end:] = np.resize(x[row, :end], x[row, end:].shape)  # Fit for batch statistics.
        return x, y, weights * np.float32(weights.size / len(pieces))  # Keras takes a plain mean.

    def _in_series(self, chosen: Values, rows: int) -> Values:
        """Let a table's windows follow each other as in it. Jumps would mark their starts."""
        x, chosen = self._split.x, chosen.copy()
        for index in range(rows, len(chosen)) if isinstance(x, Sequences) and x.steps else ():
            successor = x.successors[chosen[index - rows]]
            chosen[index] = chosen[index] if successor < 0 else successor
        return chosen

    def _examples(
        self, chosen: Values, generator: np.random.Generator
    ) -> list[tuple[Values, Values]]:
        x, y = self._split.x[chosen], self._split.y[chosen]
        x, lengths = steps_of(x)
        shares = (y[:, None] == np.arange(self._classes)).astype(np.float32)
        if self._augment and self._sounds:
            x = self._sounds.varied(shifted(x, lengths, generator), generator)
        elif self._augment:
            x, shares = augmented(x, y, self._classes, generator)
        return [(frames[:n], each) for frames, n, each in zip(x, lengths, shares, strict=True)]
