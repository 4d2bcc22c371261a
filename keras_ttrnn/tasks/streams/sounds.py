"""What lies between the words of a stream of sounds. All of it is log mel frames."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_ttrnn.data.audio.mel import POWER_FLOOR
from keras_ttrnn.data.background import background_classes
from keras_ttrnn.data.dataset import Background, Examples, Split, Values
from keras_ttrnn.data.schema import Schema

_SILENCE = math.log(POWER_FLOOR)
_SAMPLE = 500  # Examples, from which to take noise if there is no other.
_GAIN = 0.9  # The spread of a change in level. In these logarithms, 1 is 4.3 dB.
_NOISE_BELOW = 2.3, 8  # How far below an example the noise is that half of them get.
_FAINT_BELOW = 8, 18  # Likewise, down to what rounding to 16 bits adds to an empty band.
_NEGATIVE_SHARE = 0.75  # Of the stretches, if there are negatives.
_STRETCH_WEIGHT = 2  # In examples. At 1, keywords gained 0.2 points, and 7 in 100 more were missed.
# At a strength of 1, the most by which these change.
_SPEED, _UNEVEN, _PITCH_SCALE, _PITCH_BANDS = 0.25, 0.35, 0.07, 1.2
_COLOUR = np.array(
    [1.2, 0.8, 0.5, 0.4]
)  # The spreads of cosines over the bands. The first is flat.
_REVIEWED_STEPS = 512
_LEAST_HARDNESS, _MOST_HARDNESS = 0.005, 0.25  # The odds of a frame of the negatives.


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
    """Noise is the user's, or else the examples of a class for it, or else a faint hiss.

    The target of a stretch is the class for its kind of sound, or else all classes equally.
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

    def varied(
        self, x: Values, lengths: Values, generator: np.random.Generator, strength: float = 0
    ) -> tuple[Values, Values]:
        """Change each example's level, hide a few bands, and add the user's noise to half.

        A `strength` above 0 also changes the speed, and so the lengths that are returned, the pitch
        and the spectrum's shape. A hiss then stands in if the user gave no noise, and most of
        the other half get a faint one.
        """
        if strength:
            x, lengths = _warped(x, lengths, generator, strength)
        count, steps, bands = x.shape
        x = x + generator.normal(0, _GAIN, (count, 1, 1)).astype(np.float32)
        noisy = count * 7 // 8 if strength else count // 2 * bool(len(self._own_noise))
        for number, row in enumerate(x[:noisy]):
            is_faint = number >= count // 2
            if len(self._own_noise) and not is_faint:
                noise = np.exp(cut(self._own_noise, steps, generator))
            else:
                slope = np.linspace(0, generator.uniform(-6, 3), bands, dtype=np.float32)
                noise = np.exp(slope + generator.standard_normal(row.shape, np.float32) / 2)
            power, below = (
                np.exp(row),
                generator.uniform(*_FAINT_BELOW if is_faint else _NOISE_BELOW),
            )
            share = power.mean() / noise.mean() / np.exp(below)
            row[:] = np.log(power + noise * np.float32(share))
        middle = generator.integers(bands, size=(count, 1))
        reach = generator.integers(3, size=(count, 1))
        is_hidden = abs(np.arange(bands) - middle) < reach * (bands >= 20)
        return np.where(is_hidden[:, None], x.mean((0, 1)), np.maximum(x, _SILENCE)), lengths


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
    return frames.take(generator.integers(len(frames)) + np.arange(length), 0, mode="wrap")
