"""Three published models, as Keras models made from their weights, and inputs for them."""

import operator
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from keras_ttrnn.data.audio.speech import LIBROSA_FRAME, librosa_filters
from keras_ttrnn.layers.backend.compat import keras

CONTEXT = 40
WINDOW = 160

_END = "<s>"
_LONGEST_LINE = 80
_CHARACTERS = 465
_BANDS = 40
_C_ARRAY = re.compile(r"rnn_weight (\w+)\[\d+\] = \{(.*?)\}", re.DOTALL)


def char_lstm(path: Path) -> tuple[Any, dict[str, int]]:
    """Return Max Woolf's textgenrnn, and the id of each character."""
    with np.load(path) as weights:
        ids = {str(character): index for index, character in enumerate(weights["vocabulary"])}
        return _with_weights(char_model(128), weights), ids


def char_model(units: int) -> Any:
    layers, ids = keras.layers, keras.Input((CONTEXT,), dtype="int32")
    sequences = [layers.Embedding(_CHARACTERS, units * 100 // 128, name="embeddings")(ids)]
    for index in range(2):
        lstm = layers.LSTM(units, return_sequences=True, name=f"lstm_{index}")
        sequences.append(lstm(sequences[-1]))
    joined = layers.Concatenate()(sequences)
    shares = layers.Softmax(axis=1)(layers.Dense(1, use_bias=False, name="attention")(joined))
    mean = layers.Flatten()(layers.Dot(axes=1)([shares, joined]))
    return keras.Model(ids, layers.Dense(_CHARACTERS, "softmax", name="dense")(mean))


def char_windows(lines: list[str], ids: dict[str, int]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the ids before each character of each line and before its end, and what follows."""
    windows = []
    for line in lines:
        row = [0] * (CONTEXT - 1) + [ids.get(each, 0) for each in (_END, *line, _END)]
        windows.append(
            np.lib.stride_tricks.sliding_window_view(np.array(row, np.int32), CONTEXT + 1)
        )
    rows = np.concatenate(windows)
    return rows[:, :-1], rows[:, -1]


def write_lines(model: keras.Model, ids: dict[str, int], count: int) -> list[str]:
    """Return lines that the character model makes up."""
    generator, characters = np.random.default_rng(0), np.array(list(ids))
    rows = np.tile(np.array([0] * (CONTEXT - 1) + [ids[_END]], np.int32), (count, 1))
    lines, unfinished = [""] * count, np.arange(count)
    for _ in range(_LONGEST_LINE):
        chances = model.predict(rows, batch_size=256, verbose=0)
        drawn = np.argmax(chances / generator.exponential(size=chances.shape), 1)
        goes_on = drawn != ids[_END]
        rows, unfinished = np.column_stack([rows[:, 1:], drawn])[goes_on], unfinished[goes_on]
        for line, character in zip(unfinished, characters[drawn[goes_on]], strict=True):
            lines[line] += character
        if not goes_on.any():
            break
    return lines


def ge2e_lstm(path: Path) -> Any:
    """Return Resemble AI's speaker encoder, which takes windows of `power_mels`."""
    layers = keras.layers
    lstms = [layers.LSTM(256, return_sequences=i < 2, name=f"lstm_{i}") for i in range(3)]
    ending = layers.Dense(256, "relu", name="dense"), layers.UnitNormalization()
    model = keras.Sequential([keras.Input((WINDOW, _BANDS)), *lstms, *ending])
    with np.load(path) as weights:
        return _with_weights(model, weights)


def power_mels(samples: NDArray[Any]) -> NDArray[np.float32]:
    """Return the speaker encoder's `(frames, 40)` input. Quiet audio is raised to -30 dBFS."""
    samples = samples * max(1, 10 ** (-30 / 20) / np.sqrt(np.mean(samples**2)))
    frames = np.lib.stride_tricks.sliding_window_view(
        np.pad(samples, LIBROSA_FRAME // 2), LIBROSA_FRAME
    )[::160]
    power = np.abs(scipy.fft.rfft(frames * np.hanning(LIBROSA_FRAME + 1)[:-1])) ** 2
    return np.asarray(power @ librosa_filters(LIBROSA_FRAME, _BANDS), "f4")


def rnnoise(path: Path) -> Any:
    """Return the network of Xiph's RNNoise 0.1.1, from its `src/rnn_data.c`.

    It takes 42 features for each 10 ms. Its outputs are "gains", for 22 bands, and "vad".
    """
    layers, features = keras.layers, keras.Input((None, 42), name="features")

    def gru(name: str, units: int, *inputs: Any) -> Any:
        joined = layers.Concatenate()(list(inputs)) if inputs[1:] else inputs[0]
        return layers.GRU(units, "relu", reset_after=False, return_sequences=True, name=name)(
            joined
        )

    dense = layers.Dense(24, "tanh", name="input_dense")(features)
    voice = gru("vad_gru", 24, dense)
    noise = gru("noise_gru", 48, dense, voice, features)
    denoised = gru("denoise_gru", 96, voice, noise, features)
    gains = layers.Dense(22, "sigmoid", name="gains")(denoised)
    model = keras.Model(features, [gains, layers.Dense(1, "sigmoid", name="vad")(voice)])
    arrays = dict(_C_ARRAY.findall(path.read_text("ascii")))
    for layer in filter(operator.attrgetter("weights"), model.layers):
        stem = {"gains": "denoise_output", "vad": "vad_output"}.get(layer.name, layer.name)
        names = (f"{stem}_{role}" for role in ("weights", "recurrent_weights", "bias"))
        values = (np.array(re.findall(r"-?\d+", arrays[x]), int) for x in names if x in arrays)
        pairs = zip(values, layer.weights, strict=True)
        layer.set_weights([each.reshape(weight.shape) / 256 for each, weight in pairs])
    return model


def _with_weights(model: keras.Model, weights: Any) -> Any:
    for layer in filter(operator.attrgetter("weights"), model.layers):
        names = ["dense_kernel", "dense_bias"] if layer.name == "dense" else [layer.name]
        if isinstance(layer, keras.layers.LSTM):
            names = [f"{name}_{layer.name[-1]}" for name in ("kernel", "recurrent_kernel", "bias")]
        layer.set_weights([weights[name] for name in names])
    return model
