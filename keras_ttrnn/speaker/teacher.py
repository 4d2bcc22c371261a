"""Learn from another encoder: its embedding of each voice, and the loss that imitates those."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import files, progress
from keras_ttrnn.data.audio import slaney
from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.compat import (
    framework as tf,  # Training refuses any other back end.
)
from keras_ttrnn.speaker.corpus import Corpus, Utterance
from keras_ttrnn.speaker.encoder import (
    embed_frames,
    feature_settings,
    load_encoder,
    mel_input,
    unit_rows,
)
from keras_ttrnn.speaker.evaluation import on_pairs
from keras_ttrnn.speaker.layers import GE2ELoss, MelInput

_WINDOWS = 8  # Of each voice. A teacher may be a hundred times as slow as its student.
_VOICES_AT_ONCE = 16
_SCORED_VOICES = 32
_USUAL_GAIN = 4  # Recordings as they come, which librosa leaves so, have this times our power.


@dataclass(frozen=True)
class SpeakerTeacher:
    """An encoder of log mels.

    Attributes:
        takes: In words, the input of the model inside it.
        error_rate: On pairs of single windows of some training speakers.
        digest: Of its weights.
    """

    encoder: keras.Model
    takes: str
    error_rate: float
    digest: str

    @classmethod
    def of(cls, model: keras.Model, corpus: Corpus) -> "SpeakerTeacher":
        """Give a model that does not record its input the one on which it errs least."""
        forms = {"log mels": model}
        if mel_input(model) is None:
            forms["librosa's mel power"] = _on_slaney_power(model, corpus.settings)
        voices = corpus.at_own_speed().voices()[:_SCORED_VOICES]
        windows = [window for voice in voices for window in _windows(voice, corpus.settings, 4)]
        rates = {}
        for name, encoder in forms.items():
            if np.isfinite(embeddings := embed_frames(encoder, windows)).all():
                rates[name] = on_pairs(embeddings, np.arange(len(windows)) // 4).errors.equal_rate
        if not rates:
            raise ValueError("The teacher's embeddings are not finite.")
        best = min(rates, key=rates.__getitem__)
        digest = hashlib.sha256(b"".join(each.tobytes() for each in model.get_weights()))
        return cls(forms[best], best, rates[best], digest.hexdigest()[:12])

    def embed_voices(self, corpus: Corpus, cache: PathLike | None) -> NDArray[np.float32]:
        """Return a row for each of `corpus.voices()`: the mean over its recordings, centred."""
        voices, folder = corpus.voices(), Path(cache) if cache else files.cache_folder()
        method = self.digest, self.takes, _WINDOWS, _USUAL_GAIN
        rows, starts = [], range(0, len(voices), _VOICES_AT_ONCE)
        with progress.bar("teacher", len(starts)) as bar:
            for start in starts:
                some = voices[start : start + _VOICES_AT_ONCE]
                key = hashlib.sha256(repr((*method, some)).encode())
                path = folder / f"{key.hexdigest()[:32]}.npy"
                try:
                    rows.append(np.load(path))
                except (OSError, ValueError, EOFError):  # It is missing, or damaged.
                    rows.append(self._embed(some, corpus.settings))
                    with files.replacing(path) as draft:
                        np.save(draft, rows[-1])
                bar.advance()
        # After a ReLU, all rows share a part that says nothing, and blurs their cosines.
        embeddings = np.concatenate(rows)
        return unit_rows(embeddings - embeddings.mean(0))

    def _embed(self, voices: list[list[Utterance]], settings: FeatureSettings) -> NDArray[Any]:
        windows = []
        for voice in voices:
            halves = 2 * sum(each.frames for each in voice) // settings.window
            windows.append(_windows(voice, settings, int(np.clip(halves - 1, 1, _WINDOWS))))
        rows = embed_frames(self.encoder, (window for each in windows for window in each))
        return unit_rows(np.add.reduceat(rows, np.cumsum([0, *map(len, windows[:-1])])))


def load_teacher(path: PathLike, student: FeatureSettings) -> Any:
    model = load_encoder(path)
    if feature_settings(model) != student:
        raise ValueError(
            "A teacher must take the features of its student's recipe. The teacher takes "
            f"{feature_settings(model)}, and the student {student}."
        )
    return model


def _windows(voice: Sequence[Utterance], settings: FeatureSettings, count: int) -> list[Frames]:
    """Return windows that are evenly spread over a voice's recordings."""
    windows = []
    for place in (np.arange(count) + 0.5) * len(voice) / count:
        utterance = voice[int(place)]
        start = int(place % 1 * max(0, utterance.frames - settings.window))
        windows.append(utterance.window(start, settings.window))
    return windows


def _on_slaney_power(model: keras.Model, settings: FeatureSettings) -> Any:
    conversion = keras.layers.Dense(settings.bands, use_bias=False)
    first = keras.Input((settings.window, settings.bands)), MelInput(asdict(settings), "power")
    encoder = keras.Sequential([*first, conversion, model])
    conversion.set_weights([_USUAL_GAIN * slaney.conversion(settings.analysis)])
    return encoder


class TaughtLoss(GE2ELoss):
    """GE2E on the voices that have names, plus a loss on which voices are near which.

    That one compares similarities within the batch, and so needs no map between the two widths.

    Args:
        embeddings: The teacher's, in a row for each label.
        is_named: For each label, whether it is sure to be another speaker than the rest.
    """

    def __init__(
        self, embeddings: Any, is_named: Any, weight: float, sharpness: float, margin: float
    ) -> None:
        super().__init__(margin=margin)
        self._embeddings, self._is_named = tf.constant(embeddings), tf.constant(is_named)
        self._weight, self._sharpness = weight, sharpness

    def call(self, labels: Tensor, embeddings: Tensor) -> Tensor:
        labels = tf.cast(tf.reshape(labels, (-1,)), tf.int32)
        ours, theirs = map(self._neighbours, (embeddings, tf.gather(self._embeddings, labels)))
        divergence = tf.reduce_mean(tf.reduce_sum(tf.exp(theirs) * (theirs - ours), 1))
        is_named = tf.gather(self._is_named, labels)
        # GE2E needs a row. One alone has no centroid, and so no loss.
        is_named |= (tf.range(tf.size(labels)) == 0) & ~tf.reduce_any(is_named)
        named = embeddings[is_named]
        named._ge2e_head = embeddings._ge2e_head
        return super().call(labels[is_named], named) + self._weight * divergence

    def _neighbours(self, rows: Tensor) -> Tensor:
        """Return the log chance that each row picks each other one, at any scale of cosines."""
        cosines, is_self = tf.matmul(rows, rows, transpose_b=True), tf.eye(tf.shape(rows)[0])
        spread = tf.sqrt(tf.math.reduce_variance(cosines[is_self == 0]) + 1e-12)
        return tf.nn.log_softmax(self._sharpness * cosines / spread - 1e9 * is_self)
