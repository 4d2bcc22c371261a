"""Embed whole utterances."""

import itertools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import PathLike, read_blocks
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import log_mels, take_window
from keras_ttrnn.layers.backend.compat import BACKEND, keras, tensorflow
from keras_ttrnn.speaker.model.encoder import feature_settings, resolve_encoder

BATCH_SIZE = 128

_functions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def embed(paths: Iterable[PathLike], encoder: Any = None) -> NDArray[np.float32]:
    """Return a row of unit length for each audio file. Compare two rows by their dot product.

    Args:
        paths: The files. One that is unreadable, cut short or silent raises a `ValueError`.
        encoder: "v2" or "v1", a trained encoder, or the path of one. Default: "v1". Rows from
            two encoders cannot be compared.
    """
    model = resolve_encoder(encoder)
    settings = feature_settings(model)
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    return embed_frames(model, (log_mels(str(f), read_blocks(f), settings) for f in files))


def embed_frames(
    encoder: keras.Model,
    utterances: Iterable[Frames],
    batch_size: int = BATCH_SIZE,
    run: Callable[[Frames], Any] | None = None,
) -> NDArray[np.float32]:
    """Return the mean of each utterance's windows' embeddings, at unit length.

    Args:
        run: What to call on windows in place of the encoder, such as its C.
    """
    windows = _windows(utterances, feature_settings(encoder).window)
    run = run or _inference(encoder)
    sums: dict[int, Any] = {}
    while batch := list(itertools.islice(windows, batch_size)):
        owners, frames = zip(*batch, strict=True)
        for owner, row in zip(owners, np.asarray(run(np.array(frames, np.float32))), strict=True):
            sums[owner] = sums.get(owner, 0) + row
    rows = np.array(list(sums.values()), np.float32)
    return unit_rows(rows.reshape(len(sums), encoder.output_shape[1]))


def unit_rows(rows: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12))


def _windows(utterances: Iterable[Frames], length: int) -> Iterator[tuple[int, Frames]]:
    """Cover each utterance with evenly spaced windows that overlap by about half."""
    for index, frames in enumerate(utterances):
        spare = max(0, len(frames) - length)
        for start in np.linspace(0, spare, 1 + round(2 * spare / length)).astype(int):
            yield index, take_window(frames, start, length)


def _inference(encoder: keras.Model) -> Any:
    """Trace an encoder once, however often it is used, without keeping it alive."""
    if BACKEND != "tensorflow":
        return encoder.predict_on_batch
    tf = tensorflow()
    if encoder not in _functions:
        model = weakref.proxy(encoder)
        _functions[encoder] = tf.function(
            lambda windows: model(windows, training=False),
            input_signature=[tf.TensorSpec((None, *encoder.input_shape[1:]))],
            autograph=False,
        )
    return _functions[encoder]
