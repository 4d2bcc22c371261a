"""Make many examples from a few recordings of each word."""

import functools
from dataclasses import replace

import numpy as np

from keras_ttrnn.data.background import word_classes
from keras_ttrnn.data.dataset import Background, Dataset, Sequences, Split, Values
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.tasks.streams.sounds import Piece, Sounds, sequences

_STRENGTH = 1.7  # Of `Sounds.varied`. At 1.3, a tenth fewer of unseen recordings were found.
_MARGIN = 0.1  # Seconds around a recording's loud part that always stay with it.
_PAUSE = 0.3  # Seconds. The most that comes before that, and the most noise that is added after it.
_EXAMPLES, _DECOYS = 3 / 8, 2 / 8  # Of a batch. The rest is stretches of negatives and noise.
_SPLICED = 0.5  # Of the words: they begin as one recording, and end as another.
_STRETCH_SECONDS = 1.0
_LEAST_HARDNESS = 2e-4  # With so little to learn from, negatives that resemble a word matter more.


class FewClips:
    """Draws each class equally often, at a new place, speed, pitch and level, and in new noise.

    A model could tell a few recordings from the negatives by their voices and microphones alone.
    So it also gets decoys: the same recordings with the word reversed, cut short or replaced.
    """

    def __init__(self, schema: Schema, split: Split, background: Background) -> None:
        assert schema.front_end
        self.sounds = Sounds(schema, split, background, _LEAST_HARDNESS)
        self._split, self._shares = split, np.eye(len(schema.target.classes), dtype=np.float32)
        self._frames_a_second = schema.front_end.rate / schema.front_end.frame_step
        self._members = {n: np.flatnonzero(split.y == n) for n in np.unique(split.y).tolist()}
        self.words = [n for n in word_classes(schema.target.classes) if n in self._members]
        self._parts = functools.cache(self._parts_of)

    def for_training(self, count: int, generator: np.random.Generator) -> list[Piece]:
        """Return examples, decoys and stretches that hold no word."""
        examples, decoys = (max(1, round(share * count)) for share in (_EXAMPLES, _DECOYS))
        pieces = [self._example(list(self._members), generator) for _ in range(examples)]
        pieces += [self._decoy(generator) for _ in range(decoys)]
        length = self._frames(_STRETCH_SECONDS)
        quiet = int(np.median(self._split.x.lengths))  # It outlasts the answer to a word before it.
        pieces += [
            self.sounds.stretch(length, generator, quiet) for _ in range(count - len(pieces))
        ]
        return self.sounds.varied(pieces, generator, _STRENGTH)

    def examples(
        self, count: int, generator: np.random.Generator, words_only: bool = False
    ) -> list[Piece]:
        """Return examples alone, to be scored at their last step."""
        classes = self.words if words_only else list(self._members)
        pieces = [self._example(classes, generator) for _ in range(count)]
        pieces = self.sounds.varied(pieces, generator, _STRENGTH)
        return [piece._replace(taught=0) for piece in pieces]

    def _example(self, classes: list[int], generator: np.random.Generator) -> Piece:
        """A word is taught from its end on, so that the answer lasts long enough to be an event."""
        number = generator.choice(classes)
        before, loud, after = self._placed(number, generator)
        if number in self.words and generator.random() < _SPLICED:
            _, other, after = self._placed(number, generator)
            share = generator.uniform(0.25, 0.75)
            gain = _levels(other).max() - _levels(loud).max()
            before, start = before + gain, loud[: round(share * len(loud))] + gain
            loud = np.concatenate([start, other[int(share * len(other)) :]])
        taught = len(after) + (1 if number in self.words else len(loud) // 2)
        return Piece(np.concatenate([before, loud, after]), self._shares[number], 1, taught)

    def _decoy(self, generator: np.random.Generator) -> Piece:
        before, word, after = self._placed(generator.choice(self.words), generator)
        part = max(1, round(generator.uniform(0.2, 0.55) * len(word)))
        choices = [word[::-1], word[:part], word[-part:]]
        if len(self.sounds.negatives):
            other = self.sounds.negative(len(word), generator)
            other += _levels(word).max() - _levels(other).max()
            choices += [other, other, np.concatenate([word[:part], other[part:]])]
            choices.append(np.concatenate([other[:-part], word[-part:]]))
        loud = choices[generator.integers(len(choices))]
        frames = np.concatenate([before, loud, after])
        return Piece(frames, self.sounds.no_word, 1, len(after) + len(loud) // 2)

    def _placed(self, number: int, generator: np.random.Generator) -> tuple[Values, Values, Values]:
        """Return a recording's loud part, between pauses of random lengths."""
        before, loud, after = self._parts(generator.choice(self._members[number]))
        margin, pause = self._frames(_MARGIN), self._frames(_PAUSE)
        before = before[-margin - generator.integers(pause) :]
        after = after[: margin + round((1.1 * generator.random()) ** 3 * len(after))]
        quiet = self.sounds.quiet(max(0, int(generator.integers(-pause, pause))), generator)
        return before, loud, np.concatenate([after, quiet])

    def _parts_of(self, example: int) -> list[Values]:
        """Cut a recording before and after its loud part. A click adds too little to move a cut."""
        (frames,) = sequences(self._split.x, np.array([example]))
        levels = _levels(frames)
        excess = np.maximum(levels - (np.quantile(levels, 0.1) + levels.max()) / 2, 1e-6).cumsum()
        first, last = np.searchsorted(excess, [0.02 * excess[-1], 0.98 * excess[-1]])
        return np.split(frames, [first, last + 1])

    def _frames(self, seconds: float) -> int:
        return max(1, round(seconds * self._frames_a_second))


def with_all_clips(data: Dataset) -> Dataset:
    """Return the data with validation's and the test's recordings of words in training too."""
    words = word_classes(data.schema.target.classes)
    chosen = [(data.train, np.arange(len(data.train.y)))]
    chosen += [(x, np.flatnonzero(np.isin(x.y, words))) for x in (data.validation, data.test)]
    x = Sequences.of([frames for split, some in chosen for frames in sequences(split.x, some)])
    return replace(data, train=Split(x, np.concatenate([split.y[some] for split, some in chosen])))


def _levels(frames: Values) -> Values:
    return np.asarray(np.log(np.exp(frames).sum(1)))
