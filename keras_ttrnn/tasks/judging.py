"""Judge a classifier on an endless stream, and choose the detector that makes events of it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.special

from keras_ttrnn.data.dataset import Background, Dataset, Examples, Sequences, Split, Values
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.data.recordings import word_classes
from keras_ttrnn.data.schema import (
    Detector,
    Schema,
    Stream,
    Target,
    stream_of,
    to_json,
    weights_digest,
)
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.reporting import BaseReport
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.sounds import FewClips, Piece, Sounds, cut, sequences
from keras_ttrnn.tasks.training import at_every_step, on_our_loop, stride_of

FALSE_ALARMS = 1.0  # An hour, by default.

_MOST_FRAMES, _MOST_NUMBERS = 2**20, 2**26  # Of a joined stream. Further examples are left out.
_FRAMES_AT_ONCE = 2**19  # Negatives run in pieces of so many, each from a reset.
_HOLDS = 0, 0.04, 0.06, 0.08, 0.12, 0.16, 0.24, 0.32, 0.4  # Seconds, but at least a frame.
_VARIED_WORDS = 128  # From each of training and validation, to choose a detector by few clips.
_VARIED_EXAMPLES = 512
_THRESHOLDS = scipy.special.expit(np.linspace(-1, 6, 141))


class Events(NamedTuple):
    frames: Values
    classes: Values


class Leaders:
    """At each frame, the likeliest word and its least score over the last `hold` frames.

    That level is minus infinity unless the same word led in them all. `events` follows the rule of
    `detector.h`, which a device runs a frame at a time.
    """

    def __init__(self, scores: Values, words: Sequence[int], hold: int) -> None:
        of_words = scores[:, list(words)]
        self._leader, top = np.array(words)[of_words.argmax(1)], of_words.max(1)
        self._is_same = np.diff(self._leader, prepend=-1) == 0
        self._level = top
        for _ in range(hold - 1):
            self._level = np.minimum(top, self._before(self._level))
        self._earlier = self._before(self._level)

    def events(self, threshold: float, rest: int) -> Events:
        starts = np.flatnonzero((self._level >= threshold) & (self._earlier < threshold))
        kept: list[int] = []
        for frame, word in zip(starts.tolist(), self._leader[starts].tolist(), strict=True):
            if not kept or word != self._leader[kept[-1]] or frame - kept[-1] >= rest:
                kept.append(frame)
        return Events(np.array(kept, int), self._leader[kept])

    def _before(self, level: Values) -> Values:
        return np.where(self._is_same, np.roll(level, 1), -np.inf)


class Listener:
    """Gives a model's outputs after each frame of one long stream."""

    def __init__(self, model: keras.Model) -> None:
        self._model, self._stride = on_our_loop(at_every_step(model)), stride_of(model)
        self._model.compile(jit_compile=False)

    def __call__(self, frames: Values) -> Values:
        stride = self._stride
        rows = self._model.predict_on_batch(np.pad(frames, ((0, stride), (0, 0)), "edge")[None])[0]
        held = np.repeat(rows, stride, 0)[: max(len(frames) - stride + 1, 0)]
        return np.pad(held, ((len(frames) - len(held), 0), (0, 0)))

    def joined_accuracy(self, examples: Split | Examples, target: Target) -> float:
        """Return the share of examples that are right at their last frame, balanced if `target` is.

        A table's rows run as they are. Other examples are joined in a random order.
        """
        assert examples.y is not None
        if isinstance(x := examples.x, Sequences) and x.steps:
            frames = x.rows[x.starts.min() :][: max(_most_frames(x), x.steps)]
            ends = x.starts - x.starts.min() + x.steps
            chosen = np.flatnonzero(ends <= len(frames))
            ends = ends[chosen]
        else:
            chosen, pieces = _some(examples, np.arange(len(examples.y)))
            frames, ends = np.concatenate(pieces), np.cumsum(list(map(len, pieces)))
        y = examples.y[chosen]
        is_right = self(frames)[ends - 1].argmax(1) == y
        return float(np.mean(is_right * class_weights(y, target)[y], dtype=np.float64))


@dataclass(frozen=True)
class OperatingPoint:
    """What a detector finds, as a share of the words, and its false alarms an hour.

    Attributes:
        extra_events: Those during the words that name the wrong word, or the same one again.
    """

    detector: Detector
    found: float
    false_alarms: float
    extra_events: int


class Hearing:
    """A model's scores on two streams: the words, each followed by noise; and all that is no word.

    A word is found if its event comes before the next word begins.

    Attributes:
        hours: Of the second stream, in which every event is a false alarm.
    """

    def __init__(
        self, listener: Listener, schema: Schema, examples: Split | Examples, background: Background
    ) -> None:
        assert examples.y is not None
        assert schema.front_end
        self.seconds_a_frame = schema.front_end.frame_step / schema.front_end.rate
        self.words = word_classes(schema.target.classes)
        noise, generator = Sounds(schema, examples, background).noise, np.random.default_rng(0)
        is_word = np.isin(examples.y, self.words)
        chosen, pieces = _some(examples, np.flatnonzero(is_word))
        self.rest = int(np.median(list(map(len, pieces)) or [1]))
        gap = max(self.rest, round(1 / self.seconds_a_frame))
        spaced = [np.concatenate([piece, cut(noise, gap, generator)]) for piece in pieces]
        self._truth, self._ends = examples.y[chosen], np.cumsum(list(map(len, spaced)))
        self.has_words = bool(pieces)
        self._of_words = listener(np.concatenate([*spaced, noise[:1]]))

        others = np.flatnonzero(~is_word & (examples.y >= 0))
        none = background.negatives
        if not len(none):
            none = np.concatenate([background.noise, *_some(examples, others)[1]])
        self.hours = len(none) * self.seconds_a_frame / 3600
        parts = np.split(none, range(_FRAMES_AT_ONCE, len(none), _FRAMES_AT_ONCE))
        self._of_none = (
            np.concatenate([listener(x) for x in parts]) if len(none) else self._of_words[:0]
        )
        self._leaders = functools.cache(self._leaders_for)

    def point(self, detector: Detector) -> OperatingPoint:
        heard, alarms = (
            each.events(detector.threshold, detector.rest) for each in self._leaders(detector.hold)
        )
        during = np.searchsorted(self._ends[:-1], heard.frames, side="right")
        truth = np.append(self._truth, -1)[during]
        found = np.unique(during[truth == heard.classes])
        rate = len(alarms.frames) / self.hours if self.hours else 0
        share = len(found) / max(len(self._truth), 1)
        return OperatingPoint(detector, share, rate, len(heard.frames) - len(found))

    def curve(self, detector: Detector) -> list[OperatingPoint]:
        """Return the operating points at other thresholds."""
        return [self.point(replace(detector, threshold=x)) for x in _THRESHOLDS.tolist()]

    def best(self, classes: int, false_alarms: float) -> OperatingPoint:
        """Return the detector that finds most within the rate, or else the quietest."""
        least = (1 + 1 / classes) / 2  # Halfway from an even guess to certainty.
        holds = {max(1, min(round(hold / self.seconds_a_frame), self.rest // 2)) for hold in _HOLDS}
        points = [
            self.point(Detector(self.words, threshold, hold, self.rest, false_alarms))
            for hold in sorted(holds)
            for threshold in (least, *_THRESHOLDS[least < _THRESHOLDS].tolist())
        ]

        def cost(point: OperatingPoint) -> tuple[float, ...]:
            rate = max(point.false_alarms, false_alarms)
            return rate, -point.found, point.extra_events, -point.detector.hold

        return min(points, key=cost)

    def _leaders_for(self, hold: int) -> list[Leaders]:
        return [Leaders(scores, self.words, hold) for scores in (self._of_words, self._of_none)]


def judge(model: keras.Model, data: Dataset, false_alarms: float) -> list[str]:
    """Judge a model of a stream on validation data, store the result in it, and return notes."""
    listener, validation = Listener(model), data.validation
    if data.schema.has_few_clips:  # Validation's one or two clips cannot show a small loss.
        clips = FewClips(data.schema, validation, data.backgrounds[1])
        validation = _split_of(clips.examples(_VARIED_EXAMPLES, np.random.default_rng(0)))
    alone = task_of(data.schema).grade(model.predict_on_batch, validation).score
    detector, notes = None, list[str]()
    if data.backgrounds and word_classes(data.schema.target.classes):
        detector, notes = _chosen(listener, data, false_alarms)
    joined = listener.joined_accuracy(validation, data.schema.target)
    stream = Stream(alone, joined, weights_digest(model), detector)
    (description,) = (layer for layer in model.layers if isinstance(layer, DataDescription))
    description.add(stream=to_json(Stream, stream))
    return [stream.sentence(), *notes]


class NothingFoundError(ValueError):
    """A detector finds none of its words. `report` is what would have been returned."""

    report: BaseReport


def require_words_found(model: keras.Model, report: BaseReport, folder: Path | None) -> None:
    """Fail if the model has a detector that never fires. Save all the work before this."""
    detector = stream.detector if (stream := stream_of(model)) else None
    if detector is None or detector.found != 0:
        return
    kept = f"The models are kept in {str(folder)!r}." if folder else "This error has the `report`."
    error = NothingFoundError(
        f"The detector finds none of the words within {detector.false_alarms:g} false alarm(s) an "
        "hour. Bring 20 or more recordings of each word, by several speakers, and hours of "
        "--negatives in which no word is said. Or train for more --epochs, or allow more "
        f"--false-alarms. {kept}"
    )
    error.report = report
    raise error


def checked_rate(false_alarms: float | None, schema: Schema) -> float:
    if false_alarms is None:
        return FALSE_ALARMS
    if not (schema.is_stream and schema.front_end):
        raise ValueError(
            "--false-alarms is for a stream of sounds, such as a folder of recordings."
        )
    if not 0 <= false_alarms < math.inf:
        raise ValueError(f"`false_alarms` must be 0 or more, an hour. Received: {false_alarms!r}")
    return float(false_alarms)


def _chosen(listener: Listener, data: Dataset, rate: float) -> tuple[Detector, list[str]]:
    """Return the detector that validation chooses, and notes on it."""
    schema, background = data.schema, data.backgrounds[1]
    examples = _varied_words(data) if schema.has_few_clips else data.validation
    hearing = Hearing(listener, schema, examples, background)
    # The threshold lies just above a false alarm's score, so new sounds will give about one more.
    spare = 1 / hearing.hours if schema.has_few_clips and hearing.hours else 0
    best = hearing.best(len(schema.target.classes), max(rate - spare, 0))
    share = best.found if hearing.has_words else None
    found = f"{best.found:.1%} of validation's words"
    if schema.has_few_clips:  # Report on the recordings as they are.
        noise = replace(background, negatives=background.negatives[:0])
        share = Hearing(listener, schema, data.train, noise).point(best.detector).found
        count = int(np.isin(data.train.y, hearing.words).sum())
        found = f"{round(share * count)} of the {count} words that it was trained on"
    note = f"At a threshold of {best.detector.threshold:.3f}, its detector found {found}"
    note += f", with {best.false_alarms:.2g} false alarms an hour." if hearing.hours else "."
    note += f" Validation has {60 * hearing.hours:,.1f} minutes without a word"
    if rate and hearing.hours * rate < 1:
        note += f", too few to show a rate of {rate:g} an hour. Give hours of other sounds with "
        note += "--negatives"
    return replace(best.detector, false_alarms=rate, found=share), [f"{note}."]


def _varied_words(data: Dataset) -> Split:
    """Return many varied copies of the few words, and validation's examples of other sounds."""
    generator, validation = np.random.default_rng(0), data.validation
    others = np.flatnonzero(~np.isin(validation.y, word_classes(data.schema.target.classes)))
    shares = np.eye(len(data.schema.target.classes))[validation.y[others]]
    pieces = [Piece(*pair, 1) for pair in zip(sequences(validation.x, others), shares, strict=True)]
    for split, background in zip((data.train, validation), data.backgrounds, strict=True):
        if (clips := FewClips(data.schema, split, background)).words:
            pieces += clips.examples(_VARIED_WORDS, generator, words_only=True)
    return _split_of(pieces)


def _split_of(pieces: list[Piece]) -> Split:
    y = np.array([piece.shares.argmax() for piece in pieces])
    return Split(Sequences.of([piece.frames for piece in pieces]), y)


def _some(examples: Split | Examples, among: Values) -> tuple[Values, list[Values]]:
    """Return the numbers and the frames of as many as one stream holds, in a random order."""
    x, order = examples.x, np.random.default_rng(0).permutation(among)
    lengths = x.lengths[order] if isinstance(x, Sequences) else np.full(len(order), x.shape[1])
    chosen = order[: max(1, np.count_nonzero(lengths.cumsum() <= _most_frames(x)))]
    return chosen, sequences(x, chosen)


def _most_frames(x: Values | Sequences) -> int:
    return min(_MOST_FRAMES, _MOST_NUMBERS // math.prod(filter(None, x.shape[2:])))
