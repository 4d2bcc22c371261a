"""Build a speaker encoder, or load one."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.kinds import GATED_LAYERS
from keras_ttrnn.layers.lstm import TTLSTM
from keras_ttrnn.maths.tt.designs import Design
from keras_ttrnn.maths.tt.factoring import choose_factors
from keras_ttrnn.models.loading import load_model, refuse_pytorch
from keras_ttrnn.speaker.model.architecture import Architecture
from keras_ttrnn.speaker.model.ge2e import GE2EHead
from keras_ttrnn.speaker.model.mel import MelInput

_SHIPPED = {
    name: Path(__file__).parent / "shipped" / f"{name}_keras_{KERAS_VERSION}.keras"
    for name in ("v1", "v2")
}
_UNTRAINED = {"epsilon": 1e-5, "center": False, "scale": False}


def load_encoder(encoder: PathLike | None = None, *, path: PathLike | None = None) -> Any:
    """Return a Keras model from `(batch, 160, 40)` log mel windows to unit-length embeddings.

    Args:
        encoder: "v2" or "v1", which are shipped, or what `keras-ttrnn speaker train` wrote: the
            folder, or its `encoder.keras`. Default: "v1", so that stored embeddings stay valid.
        path: Another name for `encoder`.
    """
    model = load_model(_file(path if encoder is None else encoder))
    feature_settings(model)
    return model


def resolve_encoder(encoder: Any) -> Any:
    """Take a model, or what `load_encoder` does. A shipped one is loaded only once."""
    refuse_pytorch(encoder)
    if not isinstance(encoder, str | os.PathLike | None):
        return encoder
    file = _file(encoder)
    return _shipped(file) if file in _SHIPPED.values() else load_encoder(file)


def mel_input(encoder: Any) -> Any:
    """Return the layer that holds the settings and the threshold. A user's own model has none."""
    return next((layer for layer in encoder.layers if isinstance(layer, MelInput)), None)


def feature_settings(encoder: Any) -> FeatureSettings:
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


def build_encoder(architecture: Architecture, sample: Frames) -> Any:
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


def projection_design(architecture: Architecture) -> Design:
    rank = architecture.projection_rank or int(np.max(architecture.rank))
    return Design(architecture.cores, rank)


def _file(encoder: PathLike | None) -> Path:
    """A user's own run in a folder called "v2" comes before the shipped one."""
    if encoder is None:
        return _SHIPPED["v1"]
    file = Path(encoder, "encoder.keras") if Path(encoder).is_dir() else Path(encoder)
    return _SHIPPED.get(encoder, file) if isinstance(encoder, str) and not file.exists() else file


@functools.cache
def _shipped(file: Path) -> Any:
    return load_encoder(file)


def _input_layer(architecture: Architecture, sample: Frames) -> MelInput:
    settings = dataclasses.asdict(architecture.features)
    layer = MelInput(settings, architecture.scale, architecture.floor)
    if architecture.scale != "power":
        features = as_array(layer.call(ops.convert_to_tensor(sample)))
        layer.mean = tuple(features.mean((0, 1)).tolist())
        layer.deviation = tuple(np.maximum(features.std((0, 1)), 1e-2).tolist())
    layer.centring = architecture.centring
    return layer


def _recurrent_layer(architecture: Architecture) -> Any:
    layer_class, units = GATED_LAYERS[architecture.cell], architecture.units
    options: dict[str, Any] = {"return_sequences": architecture.averages}
    if architecture.input_variance is not None:
        variance = architecture.input_variance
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


def _projection(architecture: Architecture) -> Any:
    options = {
        "units": architecture.embedding,
        "activation": architecture.projection_activation,
        "bias_initializer": keras.initializers.Constant(architecture.projection_bias),
    }
    if architecture.is_dense:
        return keras.layers.Dense(**options)
    return TTDense(**options, **projection_design(architecture).arguments())
