"""Feed a split to `fit` a batch at a time: an example to a row, or joined into streams."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Sequences, Split, Values
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.layers.backend.batches import Batch, Shape, dataset, padded_length
from keras_ttrnn.tasks.sounds import FewClips, Piece, Sounds, steps_of

_MAX_SHIFT = 0.1  # Of a sequence's length.
_IN_TRAINING, _IN_VALIDATION = 4, 16  # Examples in a row.
_EXAMPLES_A_STRETCH = 8  # Training gets one stretch with no word for every so many examples.
_STRENGTH = 0.3  # Of `Sounds.varied`. With many recordings, mild changes do best.
_DRAWN_IN_TRAINING, _DRAWN_IN_VALIDATION = 2560, 256  # From few clips, in an epoch.


class Batcher(ABC):
    """Makes the arrays of a batch from the numbers of some of its `count` examples."""

    count: int
    shapes: tuple[Shape, ...]

    @abstractmethod
    def __call__(self, chosen: Values) -> Batch: ...

    def dataset(self, size: int, seed: int) -> object:
        """Return the batches in a random order, for `fit`. Few are ever in memory."""
        self._size, self._generator = size, np.random.default_rng(seed)
        self.shuffle()
        return dataset(self.batch, math.ceil(self.count / size), self.shapes)

    def shuffle(self) -> None:
        self._order = self._generator.permutation(self.count)

    def batch(self, number: int) -> Batch:
        return self(self._order[number * self._size : (number + 1) * self._size])


def batchers(data: Dataset, stride: int, augment: bool) -> tuple[Batcher, Batcher]:
    """Return those of training and of validation."""
    target, x, classes = data.schema.target, data.validation.x, len(data.schema.target.classes)
    if data.schema.has_few_clips:
        return _FewClipsJoiner(data, stride, True), _FewClipsJoiner(data, stride, False)
    weights = [
        class_weights(split.y, target) if target.is_balanced else None
        for split in (data.train, data.validation)
    ]
    if not data.schema.is_stream:
        mixed = classes if augment else 0
        return Taker(data.train, mixed, weights[0]), Taker(data.validation, 0, weights[1])
    # `_in_series` repeats some windows and drops others, which may be all of a rare class.
    is_alone = target.is_balanced and isinstance(x, Sequences) and x.steps
    in_a_row = 1 if is_alone else _IN_VALIDATION
    sounds = Sounds(data.schema, data.train, data.backgrounds[0]) if data.backgrounds else None
    return (
        Joiner(data.train, classes, stride, _IN_TRAINING, augment, sounds, weights[0]),
        Joiner(data.validation, classes, stride, in_a_row, weights=weights[1]),
    )


def epoch_size(data: Dataset) -> int:
    """Return the number of examples in an epoch of training."""
    return _DRAWN_IN_TRAINING if data.schema.has_few_clips else len(data.train.y)


class Taker(Batcher):
    """Gives examples one to a row. With a number of `mixed_classes`, they are `augmented`.

    With the `weights` of the classes, each batch has a third array: the weight of each target.
    """

    def __init__(self, split: Split, mixed_classes: int = 0, weights: Values | None = None) -> None:
        self._split, self._classes, self.count = split, mixed_classes, len(split.y)
        self._weights = weights
        y_shape = (mixed_classes,) if mixed_classes else split.y.shape[1:]
        self.shapes = (None, *split.x.shape[1:]), (None, *y_shape)
        if weights is not None:
            self.shapes += ((None, *split.y.shape[1:]),)

    def __call__(self, chosen: Values) -> Batch:
        x, y = self._split.x[chosen], self._split.y[chosen]
        if self._split.x.shape[1] is None and (extra := padded_length(x.shape[1]) - x.shape[1]):
            x = np.pad(x, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
        if self._classes:
            x, y = augmented(x, y, self._classes, np.random.default_rng(chosen))
        if self._weights is None:
            return x, y
        return (x, *weighed(y, self._weights)) if self._classes else (x, y, self._weights[y])


class Joiner(Batcher):
    """Joins examples end to end, so that a model learns to forget each by the end of the next.

    A batch has rows of frames, the shares of the classes at each step, and each step's weight. The
    loss counts an example's last step, and the second half of a stretch with no word. A row starts
    from a reset, so single examples are learnt too.

    Args:
        stride: The frames for each of the model's outputs.
        sounds: What is to be mixed in and put between, for a stream of sounds in training.
        weights: Of the classes, as `class_weights` gives them. Default: all 1.
    """

    _reviewed = 8  # Frames of negatives for each example of an epoch. That adds 5% to its time.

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
        self.shapes = x_shape, (None, None, classes), (None, None)

    def review(self, answer: Callable[[Values], Values]) -> None:
        """Find the negatives that the model takes for words, and draw those more often."""
        if self._sounds:
            self._sounds.review(answer, self._reviewed * self.count)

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
            x[row, end:] = np.resize(x[row, :end], x[row, end:].shape)  # For batch normalisation.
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
        classes = len(data.schema.target.classes)
        sounds = self._clips.sounds if is_training else None
        super().__init__(split, classes, stride, _IN_TRAINING, sounds=sounds)
        self.count = _DRAWN_IN_TRAINING if is_training else _DRAWN_IN_VALIDATION
        self._draw = self._clips.for_training if is_training else self._clips.examples

    def _pieces(self, chosen: Values, rows: int, generator: np.random.Generator) -> list[Piece]:
        return self._draw(len(chosen), generator)


def augmented(
    x: Values, y: Values, classes: int, generator: np.random.Generator
) -> tuple[Values, Values]:
    """Shift each sequence in time, and blend it and its label with another of the batch (mixup)."""
    frames = x.reshape(*x.shape[:2], -1)
    is_padding = np.isnan(frames[:, :, 0])
    frames = shifted(frames, (~is_padding).sum(1), generator)
    share = generator.random((len(x), 1), np.float32) ** 2 / 2  # Mostly small, and at most half.
    frames += share[:, None] * (frames[::-1] - frames)
    frames[is_padding] = np.nan  # Padding stays where it is.
    labels = (y[:, None] == np.arange(classes)).astype(np.float32)
    return frames.reshape(x.shape), labels + share * (labels[::-1] - labels)


def weighed(shares: Values, weights: Values) -> tuple[Values, Values]:
    """Return targets and example weights whose cross-entropy weighs each class's share."""
    parts = shares * weights[:-1]
    totals = parts.sum(1)
    totals[totals == 0] = weights[-1]  # A class that training never saw has no share.
    return parts / totals[:, None], totals


def shifted(frames: Values, lengths: Values, generator: np.random.Generator) -> Values:
    """Shift each sequence in time. Its first or last step repeats, over any padding too."""
    count, steps, lengths = *frames.shape[:2], lengths[:, None]
    shifts = np.rint(generator.uniform(-_MAX_SHIFT, _MAX_SHIFT, (count, 1)) * lengths).astype(int)
    places = np.clip(np.arange(steps) + shifts, 0, lengths - 1)
    return np.asarray(frames[np.arange(count)[:, None], places])
