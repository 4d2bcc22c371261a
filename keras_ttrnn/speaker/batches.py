"""Draw GE2E batches with `tf.data`, and make them sound like other rooms and microphones."""

import bisect
import functools
import numbers
import threading
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, PathLike
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, import_for
from keras_ttrnn.speaker.corpus import Corpus, Source, Utterance, load_corpus, warn_of_skipped

if TYPE_CHECKING:
    import tensorflow as tf

MAX_WINDOWS = 8192

_ECHO_SHARE = 0.15
_NOISE_SHARE = 0.3
_BABBLE_SHARE = 0.1
_COLOUR_SHARE = 0.3
_NOISE_SECONDS = 30
_GAIN_DB = 2.0


def ge2e_batches(
    source: Source,
    speakers: int = 16,
    utterances: int = 8,
    seed: int = 0,
    *,
    augment: bool = False,
    cache: PathLike | None = None,
) -> "tf.data.Dataset":
    """Return an endless `tf.data.Dataset` of `(features, labels)` for `GE2ELoss`.

    The features are `(speakers * utterances, 160, 40)` log mel windows, speaker by speaker. A label
    is the speaker's place among the sorted names. Unusable files are skipped, with a warning.

    Args:
        source: A LibriSpeech folder, a folder with a subfolder for each speaker,
            "tfds:librispeech:SPLIT", or a list of these.
        speakers: The speakers in a batch.
        utterances: The windows of each. One long recording gives several.
        seed: Decides every batch.
        augment: Add noise, echo, other voices and a random colouring.
        cache: The folder of cached features. Default: `KERAS_TTRNN_CACHE`, or
            `~/.cache/keras_ttrnn`.
    """
    import_for("`ge2e_batches`", "tensorflow")  # Before the corpus is read.
    check_batch(speakers, utterances, seed)
    corpus = load_corpus(source, FeatureSettings(), cache=cache)
    warn_of_skipped(corpus)
    return batches(corpus, speakers, utterances, seed, augment=augment)


def check_batch(speakers: int, utterances: int, seed: int) -> None:
    sizes = arguments.integer("speakers", speakers), arguments.integer("utterances", utterances)
    if min(sizes) < 2 or sizes[0] * sizes[1] > MAX_WINDOWS:
        raise ValueError(
            f"A batch needs at least 2 speakers and 2 utterances, and at most {MAX_WINDOWS:,} "
            f"windows. Received: speakers={speakers}, utterances={utterances}"
        )
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"`seed` must be an integer, 0 or more. Received: seed={seed!r}")


def batches(
    corpus: Corpus, speakers: int, utterances: int, seed: int, *, augment: bool, start: int = 0
) -> "tf.data.Dataset":
    """Return the batches from number `start` on. Each depends on the seed and its number alone."""
    tf = import_for("`ge2e_batches`", "tensorflow")
    voices, settings = corpus.voices(), corpus.settings
    if len(voices) < speakers:
        raise ValueError(
            f"A batch needs {speakers} speakers, and the data has {len(voices)}. Lower `speakers`."
        )
    # Each voice's recordings lie end to end, and these are the frames at which they end.
    ends = [np.cumsum([each.frames for each in voice]).tolist() for voice in voices]
    # Drawn equally often, a voice with only ten seconds of speech would be memorised.
    weights = np.sqrt([each[-1] for each in ends])
    shape = speakers * utterances, settings.window, settings.bands
    # One thread reads while the other augments. Two that read at once fight over the GIL.
    reading = threading.Lock()

    def draw(number: int) -> tuple[Frames, NDArray[np.int32]]:
        generator = np.random.default_rng([seed, number])
        chosen = generator.choice(len(voices), speakers, False, weights / weights.sum())
        # One window from each of equal stretches of a voice's speech, so that they seldom overlap.
        places = (np.arange(utterances) + generator.random((speakers, utterances))) / utterances
        windows, labels = np.empty(shape, np.float32), chosen.repeat(utterances).astype(np.int32)
        with reading:
            for window, label, place in zip(windows, labels.tolist(), places.flat, strict=True):
                window[:] = _window(voices[label], ends[label], place, settings.window)
        if augment:
            augment_windows(windows, settings, generator)
        return windows, labels

    def batch(number: Tensor) -> tuple[Tensor, Tensor]:
        windows, labels = tf.numpy_function(draw, [number], (tf.float32, tf.int32), stateful=False)
        return tf.ensure_shape(windows, shape), tf.ensure_shape(labels, shape[:1])

    counter = tf.data.Dataset.counter(start)
    return counter.map(tf.autograph.experimental.do_not_convert(batch), 2).prefetch(2)


def _window(voice: list[Utterance], ends: list[int], place: float, length: int) -> Frames:
    """Return the window at a place, from 0 to 1, in all of a voice's speech."""
    frame = int(place * ends[-1])
    index = bisect.bisect(ends, frame)
    frames = voice[index].frames
    within = 1 - (ends[index] - frame) / frames
    starts = frames - length + 1 if frames >= length else frames
    return voice[index].window(int(within * starts), length)


def augment_windows(
    logs: Frames, settings: FeatureSettings, generator: np.random.Generator
) -> None:
    """Change `(windows, frames, bands)` log mels in place, each window in its own way."""

    def some(share: float) -> np.ndarray:
        return np.flatnonzero(generator.random(len(logs)) < share)

    # Going to power and back is most of the cost, so only the windows that need it do.
    rows = some(_ECHO_SHARE)
    logs[rows] = np.log(_with_echo(np.exp(logs[rows]), settings, generator))
    rows = some(_BABBLE_SHARE)
    others = np.exp(logs[generator.integers(len(logs), size=len(rows))])[:, ::-1]
    babble = others * _from_db(-generator.uniform(13, 25, (len(rows), 1, 1)))
    logs[rows] = np.log(np.exp(logs[rows]) + babble)
    logs += np.log(_from_db(generator.normal(0, _GAIN_DB, (len(logs), 1, 1))))
    rows = some(_COLOUR_SHARE)
    logs[rows] += np.log(_from_db(_microphones(len(rows), settings.bands, generator)))
    rows = some(_NOISE_SHARE)
    logs[rows] = np.log(np.exp(logs[rows]) + _noise(len(rows), settings, generator))


def _with_echo(power: Frames, settings: FeatureSettings, generator: np.random.Generator) -> Frames:
    """Add a tail that dies away by 60 dB in 0.15 to 0.7 s, and keep the level."""
    seconds = generator.uniform(0.15, 0.7, (len(power), 1))
    decay = _from_db(-60 * settings.frame_step / SAMPLE_RATE / seconds)
    tails = np.ascontiguousarray(power.swapaxes(0, 1))  # (frames, windows, bands)
    tails[1:] *= 1 - decay
    for frame in range(1, len(tails)):
        tails[frame] += decay * tails[frame - 1]
    share = generator.uniform(0.05, 0.5, (len(power), 1, 1)).astype(np.float32)
    return (1 - share) * power + share * tails.swapaxes(0, 1)


def _noise(count: int, settings: FeatureSettings, generator: np.random.Generator) -> Frames:
    """Return steady noise, from white to brown, 12 to 40 dB below the speech."""
    white = _white_noise(settings)
    starts = generator.integers(len(white) - settings.window, size=(count, 1))
    slope = generator.uniform(-15, 35, (count, 1, 1)).clip(0) * np.linspace(0, -1, settings.bands)
    colour = _from_db(slope + 0.5 * _microphones(count, settings.bands, generator))
    level = _from_db(-generator.uniform(12, 40, (count, 1, 1))) / colour.mean(2, keepdims=True)
    return np.asarray(white[starts + np.arange(settings.window)] * (colour * level))


@functools.cache
def _white_noise(settings: FeatureSettings) -> Frames:
    """Return the mel power of white noise that is as loud as speech."""
    samples = np.random.default_rng(0).standard_normal(_NOISE_SECONDS * SAMPLE_RATE, np.float32)
    return np.exp(log_mels("noise", [samples], settings))


def _microphones(count: int, bands: int, generator: np.random.Generator) -> Frames:
    """Return responses in dB that differ as one LibriSpeech reader's chapters can.

    They vary smoothly over the bands, and most in the lowest two.
    """
    numbers = np.arange(1, 17)[:, None]
    waves = 3 * np.cos(numbers * np.linspace(0, np.pi, bands)) / numbers**0.7
    shapes = np.vstack([waves, 8 * np.exp(-np.arange(bands) / 1.5)])
    return np.asarray(generator.standard_normal((count, 1, len(shapes))) @ shapes, np.float32)


def _from_db(decibels: np.ndarray) -> Frames:
    return np.asarray(10 ** (decibels / 10), np.float32)
