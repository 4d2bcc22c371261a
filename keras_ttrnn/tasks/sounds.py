"""Vary recordings of words, and make the noise and speech between them, as log mel frames."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_ttrnn.data.audio.mel import POWER_FLOOR
from keras_ttrnn.data.dataset import Background, Dataset, Examples, Sequences, Split, Values
from keras_ttrnn.data.recordings import background_classes, word_classes
from keras_ttrnn.data.schema import Schema

_SILENCE = math.log(POWER_FLOOR)
_SAMPLE = 500  # Examples, from which to take noise if there is no other.
_GAIN = 0.9  # The spread of a change in level. In these logarithms, 1 is 4.3 dB.
_NOISE_BELOW = 2.3, 8  # How far below an example the noise is that half of them get.
_FAINT_BELOW = 8, 18  # Likewise, down to what rounding to 16 bits adds to an empty band.
_MILDER_HISS = 5  # How much lower a hiss that stands in for that noise is, at a strength of 0.
_LONGEST_PAUSE = 0.3  # After an example, as a share of its length.
_PAUSE_GAIN = 5  # The most by which its level differs from the example's.
_NEGATIVE_SHARE = 0.75  # Of the stretches, if there are negatives.
_STRETCH_WEIGHT = 2  # In examples. At 1, keywords gained 0.2 points, and 7 in 100 more were missed.
# At a strength of 1, the most by which these change.
_SPEED, _UNEVEN, _PITCH_SCALE, _PITCH_BANDS = 0.25, 0.35, 0.07, 1.2
_COLOUR = np.array([1.2, 0.8, 0.5, 0.4])  # Spreads of cosines over the bands. The first is flat.
_REVIEWED_STEPS = 512
_LEAST_HARDNESS, _MOST_HARDNESS = 0.005, 0.25  # Bounds on the odds of drawing a negative frame.

# For `FewClips`.
_STRENGTH = 1.7  # Of `Sounds.varied`. At 1.3, a tenth fewer of unseen recordings were found.
_MARGIN = 0.1  # Seconds around a recording's loud part that always stay with it.
_PAUSE = 0.3  # Seconds. The most that comes before that, and the most noise that is added after it.
_EXAMPLES, _DECOYS = 3 / 8, 2 / 8  # Of a batch. The rest is stretches of negatives and noise.
_SPLICED = 0.5  # Of the words: they begin as one recording, and end as another.
_STRETCH_SECONDS = 1.0
_FEW_LEAST_HARDNESS = 2e-4  # With few clips, negatives that resemble a word matter more.


class Piece(NamedTuple):
    """Part of a row. Its last `taught` frames, or else its last step, have the target `shares`."""

    frames: Values
    shares: Values
    weight: float
    taught: int = 0


def steps_of(x: Values) -> tuple[Values, Values]:
    """Return a batch as `(examples, steps, features)`, and each one's steps before its padding."""
    x = x.reshape(*x.shape[:2], -1)
    return x, (~np.isnan(x[:, :, 0])).sum(1)


def sequences(x: Values, chosen: Values) -> list[Values]:
    """Return some examples, each without its padding."""
    batches = (
        steps_of(x[part]) for part in np.array_split(chosen, len(chosen) // 64 + 1) if len(part)
    )
    return [row[:n] for batch in batches for row, n in zip(*batch, strict=True)]


class Sounds:
    """Draws stretches of sound that hold no word, and varies those that do.

    Noise is the user's, or else the examples of a class for it, or else a faint hiss. The target
    of a stretch is the class for its kind of sound, or else all classes equally.
    """

    def __init__(
        self,
        schema: Schema,
        examples: Split | Examples,
        background: Background,
        least_hardness: float = _LEAST_HARDNESS,
    ) -> None:
        assert examples.y is not None
        quiet, others = background_classes(schema.target.classes)
        self._own_noise, self.negatives = background.noise, background.negatives
        of_class = np.flatnonzero(np.isin(examples.y, quiet))[:_SAMPLE]
        self.noise = np.concatenate([background.noise, *sequences(examples.x, of_class)])
        if not len(self.noise):
            some = np.concatenate(sequences(examples.x, np.arange(len(examples.y))[:_SAMPLE]))
            hiss = np.random.default_rng(0).normal(-1, 0.5, (1000, some.shape[1]))
            self.noise = np.maximum(np.quantile(some, 0.01, 0) + hiss, _SILENCE).astype(np.float32)
        self._least_hardness = least_hardness
        self._hardness = np.full(len(self.negatives), least_hardness, np.float32)
        self._odds, self._reviewed = self._hardness.cumsum(dtype=np.float64), 0
        every = range(len(schema.target.classes))
        self._is_word = ~np.isin(every, quiet + others)
        self._no_sound, self.no_word = [
            np.isin(every, first or second or every) / len(first or second or every)
            for first, second in ((quiet, others), (others, quiet))
        ]

    def stretch(self, length: int, generator: np.random.Generator, least_quiet: int = 0) -> Piece:
        """Return frames that hold no word, taught over their second half. Noise may be longer."""
        if len(self.negatives) and generator.random() < _NEGATIVE_SHARE:
            frames = self.negative(length, generator) + generator.normal(0, _GAIN)
            return Piece(np.maximum(frames, _SILENCE), self.no_word, _STRETCH_WEIGHT, length // 2)
        length = max(length, least_quiet)
        return Piece(self.quiet(length, generator), self._no_sound, _STRETCH_WEIGHT, length // 2)

    def negative(self, length: int, generator: np.random.Generator) -> Values:
        """Return part of the negatives, most often one in which the model last heard a word."""
        end = np.searchsorted(self._odds, generator.random() * self._odds[-1])
        return np.asarray(self.negatives.take(end + np.arange(1 - length, 1), 0, mode="wrap"))

    def quiet(self, length: int, generator: np.random.Generator) -> Values:
        frames = cut(self.noise, length, generator) + generator.uniform(-8, 1)
        return np.asarray(np.maximum(frames, _SILENCE))

    def review(self, answer: Callable[[Values], Values], frames: int) -> None:
        """Run a model over the next so many negatives. Stretches then end where it hears a word.

        Few negatives resemble one, and only those cause false alarms.
        """
        if not len(self.negatives):
            return
        rows = math.ceil(min(frames, len(self.negatives)) / _REVIEWED_STEPS)
        places = (self._reviewed + np.arange(rows * _REVIEWED_STEPS)) % len(self.negatives)
        outputs = answer(self.negatives[places].reshape(rows, _REVIEWED_STEPS, -1))
        excess = (outputs - self.no_word).max(2, where=self._is_word, initial=0)
        hardness = np.repeat(excess.ravel() ** 2, _REVIEWED_STEPS // outputs.shape[1])
        self._hardness[places] = np.clip(hardness, self._least_hardness, _MOST_HARDNESS)
        self._odds, self._reviewed = self._hardness.cumsum(dtype=np.float64), places[-1] + 1

    def with_pause(self, piece: Piece, generator: np.random.Generator) -> Piece:
        """Add noise after half of the examples, and teach the answer to last through it."""
        longest = int(_LONGEST_PAUSE * len(piece.frames))
        if (length := int(generator.integers(-longest, longest + 1))) <= 0:
            return piece
        pause = cut(self.noise, length, generator)
        pause += piece.frames.mean() - pause.mean() + generator.uniform(-_PAUSE_GAIN, _PAUSE_GAIN)
        return piece._replace(frames=np.concatenate([piece.frames, pause]), taught=length + 1)

    def varied(
        self, pieces: list[Piece], generator: np.random.Generator, strength: float
    ) -> list[Piece]:
        """Change each piece's speed, pitch, tone and level, add noise, and hide a few bands.

        Give it the pieces with no word too, or a model could take the variation for a word.
        """
        lengths = np.array([len(piece.frames) for piece in pieces])
        steps = np.arange(lengths.max())
        x = np.stack([piece.frames.take(steps, 0, mode="clip") for piece in pieces])
        x, new_lengths = _warped(x, lengths, generator, strength)
        count, _, bands = x.shape
        x += generator.normal(0, _GAIN, (count, 1, 1)).astype(np.float32)
        x = np.maximum(self._with_noise(x, generator, strength), _SILENCE)
        middle = generator.integers(bands, size=(count, 1))
        reach = generator.integers(3, size=(count, 1))
        is_hidden = abs(np.arange(bands) - middle) < reach * (bands >= 20)
        x = np.where(is_hidden[:, None], x.mean((0, 1)), x)
        return [
            piece._replace(frames=frames[:new], taught=piece.taught * new // old)
            for piece, frames, old, new in zip(pieces, x, lengths, new_lengths, strict=True)
        ]

    def _with_noise(self, x: Values, generator: np.random.Generator, strength: float) -> Values:
        """Add the user's noise (or a hiss) to half of a batch, and a faint hiss to most others."""
        count, steps, bands = x.shape
        kind = generator.random(count)
        is_loud, is_clean = np.less(kind, 1 / 2), np.greater(kind, 7 / 8)
        slopes = generator.uniform(-6, 3, (count, 1, 1)) * np.linspace(0, 1, bands)
        noise = _cuts(_hiss(bands), count, steps, generator) + slopes.astype(np.float32)
        below = generator.uniform(*np.where(is_loud[:, None], _NOISE_BELOW, _FAINT_BELOW).T)
        if len(self._own_noise):
            noise[is_loud] = _cuts(self._own_noise, is_loud.sum(), steps, generator)
        else:
            below += is_loud * _MILDER_HISS * max(1 - strength, 0)
        power, noise = np.exp(x), np.exp(noise)
        share = ~is_clean * power.mean((1, 2)) / noise.mean((1, 2)) / np.exp(below)
        return np.asarray(np.log(power + noise * share[:, None, None].astype(np.float32)))


@functools.cache
def _hiss(bands: int) -> Values:
    return np.random.default_rng(0).standard_normal((2**14, bands), np.float32) / 2


def _cuts(frames: Values, count: int, length: int, generator: np.random.Generator) -> Values:
    starts = generator.integers(len(frames), size=(count, 1))
    return frames.take(starts + np.arange(length), 0, mode="wrap")


def _warped(
    x: Values, lengths: Values, generator: np.random.Generator, strength: float
) -> tuple[Values, Values]:
    """Stretch each example in time and in frequency, and colour it as another microphone would."""
    count, _, bands = x.shape
    speed, scale, shift = strength * generator.uniform(-1, 1, (3, count, 1))
    speed = np.exp(_SPEED * speed)
    new_lengths = np.ceil(lengths / speed[:, 0]).astype(int)
    times = np.arange(new_lengths.max()) * speed
    period, phase = generator.uniform((15, 0), (40, 2 * np.pi), (count, 1, 2)).transpose(2, 0, 1)
    times += strength * _UNEVEN * period / (2 * np.pi) * np.sin(2 * np.pi * times / period + phase)
    steps = np.clip(times, 0, lengths[:, None] - 1).astype(int)
    band = np.arange(bands)
    places = np.clip(band * (1 + _PITCH_SCALE * scale) + _PITCH_BANDS * shift, 0, bands - 1)
    interpolation = np.maximum(1 - abs(places[:, None] - band[:, None]), 0).astype(np.float32)
    cosines = np.cos(np.outer(np.arange(len(_COLOUR)), np.linspace(0, np.pi, bands)))
    colour = generator.normal(0, strength * _COLOUR, (count, 1, len(_COLOUR))) @ cosines
    x = x[np.arange(count)[:, None], steps] @ interpolation
    return x + colour.astype(np.float32), new_lengths


def cut(frames: Values, length: int, generator: np.random.Generator) -> Values:
    return np.asarray(_cuts(frames, 1, length, generator)[0])


class FewClips:
    """Draws each class equally often, at a new place, speed, pitch and level, and in new noise.

    A model could tell a few recordings from the negatives by their voices and microphones alone.
    So it also gets decoys: the same recordings with the word reversed, cut short or replaced.
    """

    def __init__(self, schema: Schema, split: Split, background: Background) -> None:
        assert schema.front_end
        self.sounds = Sounds(schema, split, background, _FEW_LEAST_HARDNESS)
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
