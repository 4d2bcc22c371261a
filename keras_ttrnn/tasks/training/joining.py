"""Join examples end to end, so that a model learns to forget each by the end of the next."""

import math
from typing import Any

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Sequences, Split, Values
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.layers.backend.batches import Batch, Shape, padded_length
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks.streams.few_clips import FewClips
from keras_ttrnn.tasks.streams.sounds import Piece, Sounds, steps_of
from keras_ttrnn.tasks.training.batching import augmented, shifted, weighed

_IN_TRAINING, _IN_VALIDATION = 4, 16  # Examples in a row.
_EXAMPLES_A_STRETCH = 8  # For each of which training gets a stretch that holds no word.
_STRENGTH = 0.3  # Of `Sounds.varied`. With many recordings, mild changes do best.
_DRAWN_IN_TRAINING, _DRAWN_IN_VALIDATION = 2560, 256  # From few clips, in an epoch.


def epoch_size(data: Dataset) -> int:
    """Return the number of examples in an epoch of training."""
    return _DRAWN_IN_TRAINING if data.schema.has_few_clips else len(data.train.y)


class Joiner:
    """Gives rows of frames, the shares of the classes at each step, and each step's weight.

    An example is taught at its last step, and a stretch with no word over its second half. A row
    starts from a reset, so single examples are learnt too.

    Args:
        stride: The frames for each of the model's outputs.
        sounds: What is to be mixed in and put between, for a stream of sounds in training.
        weights: Of the classes, as `class_weights` gives them. Default: all 1.
    """

    _reviewed = 8  # Frames of negatives an example, after each epoch. That adds about a twentieth.

    def __init__(
        self,
        split: Split,
        classes: int,
        stride: int,
        in_a_row: int,
        augment: bool = False,
        sounds: Sounds | None = None,
        weights: Values | None = None,
    ) -> None:
        self._weights = np.ones(classes + 1, np.float32) if weights is None else weights
        self._split, self._classes, self._stride, self._in_a_row = split, classes, stride, in_a_row
        self._augment, self._sounds, self.count = augment, sounds, len(split.y)
        x_shape = None, None, math.prod(split.x.shape[2:])
        self.shapes: tuple[Shape, ...] = x_shape, (None, None, classes), (None, None)

    @classmethod
    def both(cls, data: Dataset, stride: int, augment: bool) -> tuple["Joiner", "Joiner"]:
        """Return those of training and of validation."""
        if data.schema.has_few_clips:
            return _FewClipsJoiner(data, stride, True), _FewClipsJoiner(data, stride, False)
        target, x = data.schema.target, data.validation.x
        classes = len(target.classes)
        weights = [class_weights(split.y, target) for split in (data.train, data.validation)]
        # `_in_series` repeats some windows and drops others, which may be all of a rare class.
        is_alone = target.is_balanced and isinstance(x, Sequences) and x.steps
        in_a_row = 1 if is_alone else _IN_VALIDATION
        sounds = Sounds(data.schema, data.train, data.backgrounds[0]) if data.backgrounds else None
        return (
            cls(data.train, classes, stride, _IN_TRAINING, augment, sounds, weights[0]),
            cls(data.validation, classes, stride, in_a_row, weights=weights[1]),
        )

    def callbacks(self, model: keras.Model) -> list[keras.callbacks.Callback]:
        """Return what is to run in training, where `model` answers at every step."""
        # On JAX, `predict_on_batch` fails in a model that is compiled with `steps_per_execution`.
        uncompiled = keras.Model(model.inputs[0], model.outputs[0])

        def review(*_: Any) -> None:
            if self._sounds:
                self._sounds.review(uncompiled.predict_on_batch, self._reviewed * self.count)

        return [keras.callbacks.LambdaCallback(on_epoch_end=review)]

    def __call__(self, chosen: Values) -> Batch:
        generator = np.random.default_rng(chosen)
        rows = math.ceil(len(chosen) / self._in_a_row)
        pieces = self._pieces(chosen, rows, generator)
        if self._sounds:
            rows = math.ceil(len(pieces) / (self._in_a_row + 1))
        order = generator.permutation(len(pieces)) if self._sounds else np.arange(len(pieces))
        longest = max(sum(len(pieces[i].frames) for i in order[row::rows]) for row in range(rows))
        if self._split.x.shape[1] is None or (self._sounds and self._augment):
            longest = padded_length(longest)
        steps, stride = max(longest // self._stride, 1), self._stride
        x = np.empty((rows, max(longest, stride), pieces[0].frames.shape[1]), np.float32)
        y, weights = np.zeros((rows, steps, self._classes), "f4"), np.zeros((rows, steps), "f4")
        for row in range(rows):
            end = 0
            for index in order[row::rows]:
                frames, shares, weight, taught_frames = pieces[index]
                x[row, end : end + len(frames)] = frames
                end += len(frames)
                last = max(end // stride, 1)
                taught = slice(last - max(taught_frames // stride, 1), last)
                y[row, taught] = shares
                weights[row, taught] = weight / (last - taught.start)
            x[row, end:] = np.resize(x[row, :end], x[row, end:].shape)  # Fit for batch statistics.
        return x, y, weights * np.float32(weights.size / len(pieces))  # Keras takes a plain mean.

    def _pieces(self, chosen: Values, rows: int, generator: np.random.Generator) -> list[Piece]:
        pieces = self._examples(self._in_series(chosen, rows), generator)
        if not (sounds := self._sounds):
            return pieces
        stretches = [
            sounds.stretch(len(piece.frames), generator) for piece in pieces[::_EXAMPLES_A_STRETCH]
        ]
        if not self._augment:
            return pieces + stretches
        pieces = [sounds.with_pause(piece, generator) for piece in pieces]
        return sounds.varied(pieces + stretches, generator, _STRENGTH)

    def _in_series(self, chosen: Values, rows: int) -> Values:
        """Let a table's windows follow each other as in it. Jumps would mark their starts."""
        x, chosen = self._split.x, chosen.copy()
        for index in range(rows, len(chosen)) if isinstance(x, Sequences) and x.steps else ():
            successor = x.successors[chosen[index - rows]]
            chosen[index] = chosen[index] if successor < 0 else successor
        return chosen

    def _examples(self, chosen: Values, generator: np.random.Generator) -> list[Piece]:
        x, y = self._split.x[chosen], self._split.y[chosen]
        x, lengths = steps_of(x)
        shares = (y[:, None] == np.arange(self._classes)).astype(np.float32)
        if self._augment and self._sounds:
            x = shifted(x, lengths, generator)
        elif self._augment:
            x, shares = augmented(x, y, self._classes, generator)
        targets = zip(x, lengths, *weighed(shares, self._weights), strict=True)
        return [Piece(frames[:n], each, weight) for frames, n, each, weight in targets]


class _FewClipsJoiner(Joiner):
    """Draws varied examples. Validation's are the same in every epoch."""

    _reviewed = 32

    def __init__(self, data: Dataset, stride: int, is_training: bool) -> None:
        split = data.train if is_training else data.validation
        self._clips = FewClips(data.schema, split, data.backgrounds[not is_training])
        classes, sounds = len(data.schema.target.classes), self._clips.sounds
        super().__init__(
            split, classes, stride, _IN_TRAINING, sounds=sounds if is_training else None
        )
        self.count = _DRAWN_IN_TRAINING if is_training else _DRAWN_IN_VALIDATION
        self._draw = self._clips.for_training if is_training else self._clips.examples

    def _pieces(self, chosen: Values, rows: int, generator: np.random.Generator) -> list[Piece]:
        return self._draw(len(chosen), generator)
