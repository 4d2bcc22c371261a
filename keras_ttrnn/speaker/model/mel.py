"""The first layer of a speaker encoder."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Constant, Product, Signal

SCALES = ("power", "log", "cepstrum")


@register
class MelInput(keras.layers.Layer):
    """Scales log mel frames, and records in the saved model how they are to be computed.

    Args:
        settings: The fields of `audio.speech.FeatureSettings`.
        scale: "power" undoes the logarithm. "cepstrum" applies a cosine transform to it.
        floor: Power that is added first, to hide faint noise.
        mean, deviation: Of each scaled feature, which they standardise.
        centring: The share of a window's mean over time that is then taken from each frame. That
            mean says much about the speaker, and as much about the microphone.
        threshold: The cosine above which two embeddings count as one speaker, once it is known.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        scale: str,
        floor: float = 0.0,
        mean: Sequence[float] = (0.0,),
        deviation: Sequence[float] = (1.0,),
        centring: float = 0.0,
        threshold: float | None = None,
        **kwargs: Any,
    ) -> None:
        arguments.take_format_version(kwargs)
        if scale not in SCALES:
            raise ValueError(f"`scale` must be one of {SCALES}. Received: scale={scale!r}")
        super().__init__(**{**kwargs, "dtype": "float32"})  # Quiet bands underflow in float16.
        self.settings = dict(settings)
        self.scale, self.floor, self.centring = scale, floor, centring
        self.threshold = threshold
        self.mean, self.deviation = tuple(mean), tuple(deviation)

    def call(self, log_mels: Tensor) -> Tensor:
        def constant(values: Any) -> Tensor:
            return ops.convert_to_tensor(np.asarray(values), self.compute_dtype)

        features = ops.exp(log_mels) + self.floor
        if self.scale != "power":
            features = ops.log(features)
        if self.scale == "cepstrum":  # As a constant matrix, it is faster and LiteRT can run it.
            basis = constant(_cosine_transform(features.shape[-1]))
            features = ops.tensordot(features, basis, 1)
        features = (features - constant(self.mean)) / constant(self.deviation)
        return features - self.centring * ops.mean(features, axis=1, keepdims=True)

    def as_graph(self, signal: Signal) -> Signal:
        x = signal.node
        if self.scale == "power":
            x = f.affine(f.exp(x), offset=self.floor)
        elif self.floor:  # The same, in a form that cannot overflow.
            x = f.softplus(x - np.log(self.floor)) + np.log(self.floor)
        if self.scale == "cepstrum":
            x = Product(x, Constant(_cosine_transform(x.size), "cosines"))
        x = f.affine(f.affine(x, offset=-np.array(self.mean)), 1 / np.array(self.deviation))
        return Signal(x - self.centring * f.mean_over_time(x) if self.centring else x, 3)

    @property
    def working_range(self) -> tuple[float, float]:
        """The usual centre and spread of log mels, for the check of an export."""
        return -12.0, 2.0

    @property
    def speech_settings(self) -> dict[str, Any]:
        return dict(self.settings)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "settings": dict(self.settings),
            "scale": self.scale,
            "floor": self.floor,
            "mean": list(self.mean),
            "deviation": list(self.deviation),
            "centring": self.centring,
            "threshold": self.threshold,
            "format_version": arguments.FORMAT_VERSION,
        }


def _cosine_transform(size: int) -> Any:
    from scipy.fft import dct  # Not at the top, which every user of the package imports.

    return dct(np.eye(size), norm="ortho")
