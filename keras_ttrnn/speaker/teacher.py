"""Learn from another encoder: its embedding of each voice, and the loss that imitates those."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn import progress
from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, librosa_conversion
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.compat import framework as tf  # Training needs TensorFlow.
from keras_ttrnn.speaker.corpus import Corpus, Utterance, cached_array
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
_USUAL_GAIN = 4  # librosa does not level recordings, which then have this times our power.


@dataclass(frozen=True)
class SpeakerTeacher:
    """An encoder of log mels.

    Attributes:
        takes: The name of the features that the user's model is given.
        error_rate: On pairs of single windows of some training speakers.
        digest: Of its weights.
    """

    encoder: keras.Model
    takes: str
    error_rate: float
    digest: str

    @classmethod
    def of(cls, model: keras.Model, corpus: Corpus) -> "SpeakerTeacher":
        """If the model does not record which features it takes, choose those that work best."""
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
        voices, method = corpus.voices(), (self.digest, self.takes, _WINDOWS, _USUAL_GAIN)
        rows, starts = [], range(0, len(voices), _VOICES_AT_ONCE)
        with progress.bar("teacher", len(starts)) as bar:
            for start in starts:
                some = voices[start : start + _VOICES_AT_ONCE]
                embed = functools.partial(self._embed, some, corpus.settings)
                rows.append(np.array(cached_array(cache, (*method, some), embed)))
                bar.advance()
        # After a ReLU, all rows share an offset, which would push every cosine towards 1.
        embeddings = np.concatenate(rows)
        return unit_rows(embeddings - embeddings.mean(0))

    def _embed(
        self, voices: list[list[Utterance]], settings: FeatureSettings
    ) -> NDArray[np.float32]:
        windows = []
        for voice in voices:
            halves = 2 * sum(each.frames for each in voice) // settings.window
            windows.append(_windows(voice, settings, int(np.clip(halves - 1, 1, _WINDOWS))))
        rows = embed_frames(self.encoder, (window for each in windows for window in each))
        return unit_rows(np.add.reduceat(rows, np.cumsum([0, *map(len, windows[:-1])])))


def load_teacher(path: PathLike, student: FeatureSettings) -> keras.Model:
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


def _on_slaney_power(model: keras.Model, settings: FeatureSettings) -> keras.Model:
    conversion = keras.layers.Dense(settings.bands, use_bias=False)
    first = keras.Input((settings.window, settings.bands)), MelInput(asdict(settings), "power")
    encoder = keras.Sequential([*first, conversion, model])
    conversion.set_weights([_USUAL_GAIN * librosa_conversion(settings.analysis)])
    return encoder


class TaughtLoss(GE2ELoss):
    """GE2E on the labelled voices, plus a loss for differing from the teacher's similarities.

    Similarities are taken within the batch, so the two encoders may differ in width.

    Args:
        embeddings: The teacher's, in a row for each label.
        is_named: For each label, whether it is known to be a different speaker from the others.
    """

    def __init__(
        self,
        embeddings: ArrayLike,
        is_named: ArrayLike,
        weight: float,
        sharpness: float,
        margin: float,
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
        """Return each row's log softmax over its standardised cosines with the other rows."""
        cosines, is_self = tf.matmul(rows, rows, transpose_b=True), tf.eye(tf.shape(rows)[0])
        spread = tf.sqrt(tf.math.reduce_variance(cosines[is_self == 0]) + 1e-12)
        return tf.nn.log_softmax(self._sharpness * cosines / spread - 1e9 * is_self)
