"""Build or load a speaker encoder, and embed utterances with it."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import PathLike, read_blocks
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels, take_window
from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.lstm import TTLSTM
from keras_ttrnn.maths.tt.designs import Design, Factors
from keras_ttrnn.maths.tt.shapes import choose_factors
from keras_ttrnn.models.loading import load_model, refuse_pytorch
from keras_ttrnn.speaker.layers import GE2EHead, MelInput

_SHIPPED = {
    name: Path(__file__).parent / "shipped" / f"{name}_keras_{KERAS_VERSION}.keras"
    for name in ("v1", "v2")
}
_UNTRAINED = {"epsilon": 1e-5, "center": False, "scale": False}

BATCH_SIZE = 128


@dataclass(frozen=True)
class EncoderArchitecture:
    """One recurrent layer and a projection. With `is_dense`, the TT sizes are ignored.

    Attributes:
        scale, floor, centring: Those of `MelInput`.
        stack: The frames that make one step of the recurrent layer.
        aligns_factors: Whether two cores are factored so that one spans time and the gates, and the
            other the bands.
        input_variance: The input kernel's initial variance, times its fan-in. None for Keras's
            defaults, which include an LSTM's forget bias.
        averages: Whether the projection takes the standardised mean of all states, or the last.
        normalises: Whether layer normalisation follows that.
        projection_rank: None for the highest rank of the recurrent layer.
        projection_bias: Its initial value. It brings embeddings together, to suit the loss's scale.
    """

    features: FeatureSettings = field(default_factory=FeatureSettings)
    scale: str = "cepstrum"
    floor: float = math.exp(-15)
    centring: float = 0.85
    stack: int = 5
    cell: str = "lstm"
    is_dense: bool = False
    units: int = 192
    cores: int = 2
    rank: int | tuple[int, ...] = 5
    layout: str = "merged"
    input_factors: Factors | None = None
    unit_factors: Factors | None = None
    gate_unit_factors: Factors | None = None
    aligns_factors: bool = True
    input_variance: float | None = 0.3
    averages: bool = True
    normalises: bool = True
    embedding: int = 64
    projection_rank: int | None = 14
    projection_activation: str | None = None
    projection_bias: float = 3.0


def load_encoder(encoder: PathLike | None = None, *, path: PathLike | None = None) -> keras.Model:
    """Return a Keras model from `(batch, 160, 40)` log mel windows to unit-length embeddings.

    Args:
        encoder: "v2" or "v1", which are shipped, or what `keras-ttrnn speaker train` wrote: the
            folder, or its `encoder.keras`. Default: "v1", so that stored embeddings stay valid.
        path: Another name for `encoder`.
    """
    model = load_model(_file(path if encoder is None else encoder))
    feature_settings(model)
    return model


_load_once = functools.cache(load_encoder)


def mel_input(encoder: keras.Model) -> keras.layers.Layer:
    """Return the `MelInput`, which holds the settings and threshold, or None if there is none."""
    return next((layer for layer in encoder.layers if isinstance(layer, MelInput)), None)


def feature_settings(encoder: keras.Model) -> FeatureSettings:
    """Return the encoder's own settings, or those of `ge2e_batches`."""
    takes, gives = (getattr(encoder, name, None) for name in ("input_shape", "output_shape"))
    layer = mel_input(encoder) if takes else None
    settings = FeatureSettings(**({} if layer is None else layer.settings))
    shapes = [(None, length, settings.bands) for length in (None, settings.window)]
    if takes not in shapes or not isinstance(gives, tuple) or len(gives) != 2:
        raise ValueError(
            f"This is not a speaker encoder, which maps {shapes[1]} windows to (None, width) "
            f"embeddings. It maps {takes} to {gives}."
        )
    return settings


def build_encoder(architecture: EncoderArchitecture, sample: Frames) -> keras.Model:
    """Return an untrained encoder, whose input is standardised on a sample of windows."""
    window, bands = architecture.features.window, architecture.features.bands
    layers, stack = keras.layers, architecture.stack
    standardise = layers.BatchNormalization(momentum=0.95, **_UNTRAINED)
    return keras.Sequential(
        [
            keras.Input((window, bands)),
            _input_layer(architecture, sample),
            *([layers.Reshape((window // stack, stack * bands))] if stack > 1 else []),
            _recurrent_layer(architecture),
            *([layers.GlobalAveragePooling1D(), standardise] if architecture.averages else []),
            *([layers.LayerNormalization(**_UNTRAINED)] if architecture.normalises else []),
            _projection(architecture),
            GE2EHead(),
        ],
        name="encoder",
    )


def projection_design(architecture: EncoderArchitecture) -> Design:
    rank = architecture.projection_rank or int(np.max(architecture.rank))
    return Design(architecture.cores, rank)


def _file(encoder: PathLike | None) -> Path:
    """A user's own run in a folder called "v2" comes before the shipped one."""
    if encoder is None:
        return _SHIPPED["v1"]
    file = Path(encoder, "encoder.keras") if Path(encoder).is_dir() else Path(encoder)
    return _SHIPPED.get(encoder, file) if isinstance(encoder, str) and not file.exists() else file


def _input_layer(architecture: EncoderArchitecture, sample: Frames) -> MelInput:
    form = dataclasses.asdict(architecture.features), architecture.scale, architecture.floor
    if architecture.scale == "power":
        return MelInput(*form, centring=architecture.centring)
    features = as_array(MelInput(*form).call(ops.convert_to_tensor(sample)))
    mean, deviation = features.mean((0, 1)), np.maximum(features.std((0, 1)), 1e-2)
    return MelInput(*form, mean.tolist(), deviation.tolist(), architecture.centring)


def _recurrent_layer(architecture: EncoderArchitecture) -> keras.layers.Layer:
    layer_class, units = GATED_LAYERS[architecture.cell], architecture.units
    options: dict[str, object] = {"return_sequences": architecture.averages}
    if (variance := architecture.input_variance) is not None:
        options["kernel_initializer"] = keras.initializers.VarianceScaling(variance)
        if layer_class is TTLSTM:
            options["unit_forget_bias"] = False
    if architecture.is_dense:
        return layer_class.twin(units, **options)
    names = ("cores", "rank", "layout", "input_factors", "unit_factors", "gate_unit_factors")
    sizes = {name: getattr(architecture, name) for name in names}
    if architecture.aligns_factors and architecture.cores == 2:
        sizes["input_factors"] = architecture.stack, architecture.features.bands
        first, second = choose_factors(units, 2)
        if architecture.layout == "merged":
            sizes["gate_unit_factors"] = layer_class.cell_class.gate_count * first, second
    return layer_class(units, **sizes, **options)


def _projection(architecture: EncoderArchitecture) -> keras.layers.Layer:
    options = {
        "units": architecture.embedding,
        "activation": architecture.projection_activation,
        "bias_initializer": keras.initializers.Constant(architecture.projection_bias),
    }
    if architecture.is_dense:
        return keras.layers.Dense(**options)
    return TTDense(**options, **projection_design(architecture).arguments())


def embed(
    paths: Iterable[PathLike], encoder: keras.Model | PathLike | None = None
) -> NDArray[np.float32]:
    """Return a row of unit length for each audio file. Compare two rows by their dot product.

    Args:
        paths: The files. One that is unreadable, cut short or silent raises a `ValueError`.
        encoder: "v2" or "v1", a trained encoder, or the path of one. Default: "v1". Rows from
            two encoders cannot be compared.
    """
    refuse_pytorch(model := encoder)
    if isinstance(encoder, str | os.PathLike | None):
        file = _file(encoder)
        model = _load_once(file) if file in _SHIPPED.values() else load_encoder(file)
    settings = feature_settings(model)
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    return embed_frames(model, (log_mels(str(f), read_blocks(f), settings) for f in files))


def embed_frames(
    encoder: keras.Model, utterances: Iterable[Frames], batch_size: int = BATCH_SIZE
) -> NDArray[np.float32]:
    """Return the mean of each utterance's windows' embeddings, at unit length."""
    windows = _windows(utterances, feature_settings(encoder).window)
    sums: dict[int, NDArray[np.float32]] = {}
    while batch := list(itertools.islice(windows, batch_size)):
        owners, frames = zip(*batch, strict=True)
        for owner, row in zip(owners, encoder.predict_on_batch(np.stack(frames)), strict=True):
            sums[owner] = sums.get(owner, 0) + row
    rows = np.array(list(sums.values()), np.float32)
    return unit_rows(rows.reshape(len(sums), encoder.output_shape[1]))


def unit_rows(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12))


def _windows(utterances: Iterable[Frames], length: int) -> Iterator[tuple[int, Frames]]:
    """Cover each utterance with evenly spaced windows that overlap by about half."""
    for index, frames in enumerate(utterances):
        spare = max(0, len(frames) - length)
        for start in np.linspace(0, spare, 1 + round(2 * spare / length)).astype(int):
            yield index, take_window(frames, start, length)
