"""The trained models that compression is measured on, each with its inputs and its score."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import published, sounds
from benchmarks.denoising import Denoiser, Floats, si_sdr
from keras_ttrnn import files
from keras_ttrnn.compression.report import Score
from keras_ttrnn.data.audio.decoding import audio_files
from keras_ttrnn.data.audio.speech import take_window
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.models.training import load_arrays, save_arrays
from keras_ttrnn.speaker.corpus import find_recordings
from keras_ttrnn.speaker.encoder import embed_frames
from keras_ttrnn.speaker.evaluation import on_pairs
from keras_ttrnn.tasks.training import accuracy

_TEST_LINES = 200
_WRITTEN_LINES = 8000
_MNIST_EPOCHS = 4
_CLIP_SECONDS, _TRAINING_CLIPS, _TEST_CLIPS = 5, 1000, 100
_TEST_RATIOS = 0, 10, 20  # Of signal to noise, in dB.


@dataclass(frozen=True)
class Trained:
    """A model, inputs to distil on, and its score on test data.

    Attributes:
        of_width: Builds it anew with fewer units, if compression cannot drop any.
        in_c: Returns the part of it that exports to C.
    """

    model: keras.Model
    inputs: Any
    score: Score
    of_width: Callable[[int], Any] | None = None
    in_c: Callable[[Any], Any] = lambda model: model

    @property
    def example(self) -> Any:
        return self.inputs[:1]


def mnist(build: Callable[[], Any], name: str, data: Path, out: Path) -> Trained:
    """Accuracy in percent, reading row by row."""
    digits, path = learn(data / "mnist.npz", seed=0), out / f"{name}.keras"

    def train() -> keras.Model:
        keras.utils.set_random_seed(0)
        stack = keras.layers.Rescaling(1 / 255), build(), keras.layers.Dense(10, "softmax")
        model = keras.Sequential([keras.Input((28, 28)), *stack])
        steps = _MNIST_EPOCHS * len(digits.train.y) // 128
        rate = keras.optimizers.schedules.CosineDecay(0.005, steps)
        model.compile(keras.optimizers.Adam(rate, clipnorm=1.0), "sparse_categorical_crossentropy")
        model.fit(digits.train.x, digits.train.y, batch_size=128, epochs=_MNIST_EPOCHS, verbose=0)
        return model

    model = files.made_once(path, train, lambda path, model: model.save(str(path)), load_model)
    return Trained(model, digits.train.x, lambda x: 100 * accuracy(x, digits.test, 250))


def characters(written: int, data: Path, out: Path) -> Trained:
    """Bits a character on the last headlines. The model adds `written` lines to the inputs."""
    model, ids = published.char_lstm(data / "published" / "char_lstm.npz")
    lines = (data / "published" / "headlines.txt").read_text("utf-8").splitlines()[1:]
    x, y = published.char_windows(lines[-_TEST_LINES:], ids)
    lines = lines[:-_TEST_LINES]
    if written:
        lines += files.json_made_once(
            out / "written.json", lambda: {"lines": published.write_lines(model, ids, written)}
        )["lines"]

    def bits(model: keras.Model) -> float:
        chances = model.predict(x, batch_size=256, verbose=0)
        return float(-np.log2(chances[np.arange(len(y)), y]).mean())

    def recurrent_part(model: keras.Model) -> Any:
        return keras.Model(model.input, model.get_layer("lstm_1").output)

    inputs = published.char_windows(lines, ids)[0]
    return Trained(model, inputs, bits, published.char_model, recurrent_part)


def speakers(data: Path, out: Path) -> Trained:
    """The equal error rate in percent, on pairs of test-clean."""

    def read(*splits: str) -> list[tuple[str, Any]]:
        recordings, _ = find_recordings([data / "LibriSpeech" / split for split in splits])
        return [
            (x.speaker, published.power_mels(np.concatenate(list(x.read())))) for x in recordings
        ]

    names, test = zip(*read("test-clean"), strict=True)
    windows = [
        take_window(frames, start, published.WINDOW)
        for _, frames in read("train-clean-100", "dev-other")
        for start in range(0, max(1, len(frames) - published.WINDOW), published.WINDOW // 2)
    ]

    def error_rate(model: keras.Model) -> float:
        trials = on_pairs(embed_frames(model, test), np.unique(names, return_inverse=True)[1])
        return 100 * trials.errors.equal_rate

    model = published.ge2e_lstm(data / "published" / "ge2e_lstm.npz")
    return Trained(model, np.stack(windows), error_rate)


def denoiser(data: Path, out: Path) -> Trained:
    """RNNoise's SI-SDR in dB at each signal-to-noise ratio, beside that of the noisy speech."""
    rnnoise = Denoiser(data / "librnnoise.so")

    def clips(split: str, ratios: Sequence[float]) -> tuple[Floats, Floats]:
        paths = sorted(audio_files(data / "LibriSpeech" / split))
        return sounds.noisy_clips(paths, ratios, _CLIP_SECONDS, seed=0)

    def to_distil_on() -> list[Floats]:
        ratios = np.linspace(-5, 25, _TRAINING_CLIPS).tolist()
        return [rnnoise.features(clips("train-clean-100", ratios)[1])]

    (inputs,) = files.made_once(out / "rnnoise.npz", to_distil_on, save_arrays, load_arrays)
    tests, untouched = {}, {}
    for ratio in _TEST_RATIOS:
        speech, noisy = clips("test-clean", [ratio] * _TEST_CLIPS)
        reference = rnnoise.filtered(speech)
        tests[ratio] = noisy, rnnoise.features(noisy), reference
        untouched[f"noisy at {ratio} dB"] = si_sdr(rnnoise.filtered(noisy), reference)

    def score(model: keras.Model) -> dict[str, float]:
        scores = dict(untouched)
        for ratio, (noisy, features, reference) in tests.items():
            gains, _ = model.predict_on_batch(features)
            scores[f"denoised at {ratio} dB"] = si_sdr(rnnoise.filtered(noisy, gains), reference)
        return scores

    return Trained(published.rnnoise(data / "rnn_data.c"), inputs, score)


# How to load each, and how many times smaller it is to be.
CASES: dict[str, tuple[Callable[[Path, Path], Trained], tuple[int, ...]]] = {
    "lstm": (functools.partial(mnist, lambda: keras.layers.LSTM(128), "LSTM"), (20,)),
    "gru": (
        functools.partial(mnist, lambda: keras.layers.Bidirectional(keras.layers.GRU(128)), "GRU"),
        (20,),
    ),
    "char": (functools.partial(characters, 0), (5, 10)),
    "char_written": (functools.partial(characters, _WRITTEN_LINES), (5, 10)),
    "ge2e": (speakers, (5, 10)),
    "rnnoise": (denoiser, (2, 5)),
}
