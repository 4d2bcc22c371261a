"""What lies between the words of a stream of sounds. All of it is log mel frames."""

import math
from collections.abc import Callable

import numpy as np

from keras_ttrnn.audio.mel import POWER_FLOOR
from keras_ttrnn.data.background import background_classes
from keras_ttrnn.data.dataset import Background, Examples, Split, Values
from keras_ttrnn.data.schema import Schema

_SILENCE = math.log(POWER_FLOOR)
_SAMPLE = 500  # Examples, from which to take noise if there is no other.
_GAIN = 0.9  # The spread of a change in level. In these logarithms, 1 is 4.3 dB.
_NOISE_BELOW = 2.3, 8  # How far below an example the noise is that half of them get.
_NEGATIVE_SHARE = 0.75  # Of the stretches, if there are negatives.
_REVIEWED_STEPS = 512
_LEAST_HARDNESS, _MOST_HARDNESS = 0.005, 0.25  # The odds of a frame of the negatives.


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
    """Noise is the user's, or else the examples of a class for it, or else a faint hiss.

    The target of a stretch is the class for its kind of sound, or else all classes equally.
    """

    def __init__(self, schema: Schema, examples: Split | Examples, background: Background) -> None:
        assert examples.y is not None
        quiet, others = background_classes(schema.target.classes)
        self._own_noise, self.negatives = background.noise, background.negatives
        of_class = np.flatnonzero(np.isin(examples.y, quiet))[:_SAMPLE]
        self.noise = np.concatenate([background.noise, *sequences(examples.x, of_class)])
        if not len(self.noise):
            some = np.concatenate(sequences(examples.x, np.arange(len(examples.y))[:_SAMPLE]))
            hiss = np.random.default_rng(0).normal(-1, 0.5, (1000, some.shape[1]))
            self.noise = np.maximum(np.quantile(some, 0.01, 0) + hiss, _SILENCE).astype(np.float32)
        self._hardness = np.full(len(self.negatives), _LEAST_HARDNESS, np.float32)
        self._odds, self._reviewed = self._hardness.cumsum(dtype=np.float64), 0
        every = range(len(schema.target.classes))
        self._is_word = ~np.isin(every, quiet + others)
        self._targets = [
            np.isin(every, first or second or every) / len(first or second or every)
            for first, second in ((quiet, others), (others, quiet))
        ]

    def stretch(self, length: int, generator: np.random.Generator) -> tuple[Values, Values]:
        """Return frames that hold no word, and their target."""
        is_negative = bool(len(self.negatives)) and generator.random() < _NEGATIVE_SHARE
        if is_negative:
            end = np.searchsorted(self._odds, generator.random() * self._odds[-1])
            frames = self.negatives.take(end + np.arange(1 - length, 1), 0, mode="wrap")
        else:
            frames = cut(self.noise, length, generator)
        gain = generator.normal(0, _GAIN) if is_negative else generator.uniform(-8, 1)
        return np.maximum(frames + gain, _SILENCE), self._targets[is_negative]

    def review(self, answer: Callable[[Values], Values], frames: int) -> None:
        """Run a model over the next so many negatives. Stretches then end where it hears a word.

        Few negatives resemble one, and only those cause false alarms.
        """
        if not len(self.negatives):
            return
        rows = math.ceil(min(frames, len(self.negatives)) / _REVIEWED_STEPS)
        places = (self._reviewed + np.arange(rows * _REVIEWED_STEPS)) % len(self.negatives)
        outputs = answer(self.negatives[places].reshape(rows, _REVIEWED_STEPS, -1))
        excess = (outputs - self._targets[1]).max(2, where=self._is_word, initial=0)
        hardness = np.repeat(excess.ravel() ** 2, _REVIEWED_STEPS // outputs.shape[1])
        self._hardness[places] = np.clip(hardness, _LEAST_HARDNESS, _MOST_HARDNESS)
        self._odds, self._reviewed = self._hardness.cumsum(dtype=np.float64), places[-1] + 1

    def varied(self, x: Values, generator: np.random.Generator) -> Values:
        """Change each example's level, hide a few bands, and add the user's noise to half."""
        count, steps, bands = x.shape
        x = x + generator.normal(0, _GAIN, (count, 1, 1)).astype(np.float32)
        for row in x[: count // 2 * bool(len(self._own_noise))]:
            power, noise = np.exp(row), np.exp(cut(self._own_noise, steps, generator))
            share = power.mean() / noise.mean() / np.exp(generator.uniform(*_NOISE_BELOW))
            row[:] = np.log(power + noise * np.float32(share))
        middle = generator.integers(bands, size=(count, 1))
        reach = generator.integers(3, size=(count, 1))
        is_hidden = abs(np.arange(bands) - middle) < reach * (bands >= 20)
        return np.where(is_hidden[:, None], x.mean((0, 1)), np.maximum(x, _SILENCE))


def cut(frames: Values, length: int, generator: np.random.Generator) -> Values:
    return frames.take(generator.integers(len(frames)) + np.arange(length), 0, mode="wrap")
