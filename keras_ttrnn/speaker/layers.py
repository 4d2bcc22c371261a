"""An encoder's first and last layers, and the generalized end-to-end (GE2E) loss."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, keras, register, tensorflow
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.plumbing import ConfiguredLayer
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.functions import unit_length
from keras_ttrnn.maths.graph.nodes import Constant, Product, Signal

Shape = tuple[int | None, ...]

SCALES = ("power", "log", "cepstrum")

_SCALE, _OFFSET = 10.0, -5.0
_MIN_SCALE = 1e-6
_MIN_SQUARE = 1e-12


@register
class MelInput(ConfiguredLayer):
    """Scales log mel frames, and records in the saved model how they are to be computed.

    Args:
        settings: The fields of `FeatureSettings`.
        scale: "power" undoes the logarithm. "cepstrum" applies a cosine transform to it.
        floor: Power that is added first, to hide faint noise.
        mean, deviation: Of each scaled feature, which they standardise.
        centring: The share of a window's mean over time that is then taken from each frame. That
            mean depends on the microphone as much as on the speaker.
        threshold: The cosine above which two embeddings count as one speaker, once it is known.
    """

    def __init__(
        self,
        settings: Mapping[str, float],
        scale: str,
        floor: float = 0.0,
        mean: Sequence[float] = (0.0,),
        deviation: Sequence[float] = (1.0,),
        centring: float = 0.0,
        threshold: float | None = None,
        **kwargs: Any,
    ) -> None:
        if scale not in SCALES:
            raise ValueError(f"`scale` must be one of {SCALES}. Received: scale={scale!r}")
        own = {"settings": dict(settings), "scale": scale, "floor": floor, "mean": list(mean)}
        own |= {"deviation": list(deviation), "centring": centring, "threshold": threshold}
        super().__init__(own, {**kwargs, "dtype": "float32"})  # Quiet bands underflow in float16.

    def call(self, log_mels: Tensor) -> Tensor:
        def constant(values: ArrayLike) -> Tensor:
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
    def speech_settings(self) -> dict[str, object]:
        return dict(self.settings)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


def _cosine_transform(size: int) -> NDArray[np.float64]:
    from scipy.fft import dct  # Not at the top, which every user of the package imports.

    return np.asarray(dct(np.eye(size), norm="ortho"))


@register
class GE2EHead(ConfiguredLayer):
    """An encoder's last layer. It makes embeddings unit length, and holds `GE2ELoss`'s weights.

    Keras trains and saves the weights of layers, and never those of a loss.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__({}, {**kwargs, "dtype": "float32"})
        constant = keras.initializers.Constant
        self.scale = self.add_weight(
            name="scale", shape=(1,), initializer=constant(_SCALE), constraint=_keep_positive
        )
        self.offset = self.add_weight(name="offset", shape=(1,), initializer=constant(_OFFSET))

    def call(self, embeddings: Tensor) -> Tensor:
        outputs = _unit(embeddings)
        if BACKEND == "tensorflow":
            outputs._ge2e_head = self  # As Keras's softmax hands its logits to the cross-entropy.
        return outputs

    def as_graph(self, x: Signal) -> Signal:
        return x._replace(node=unit_length(x.node, _MIN_SQUARE))

    @property
    def speech_settings(self) -> dict[str, object]:
        """For the C export's front end: the defaults, unless a `MelInput` says more."""
        return {}

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


@register
class GE2ELoss(keras.losses.Loss):
    """The mean cross-entropy of each utterance over the centroids of the batch's speakers.

    An utterance is left out of its own centroid. Labels are integers, in any order. The scale and
    offset are those of the `GE2EHead` that gave the embeddings, or else 10 and -5.

    Examples:
        >>> model = keras.Sequential([keras.Input((8,)), keras.layers.Dense(4), GE2EHead()])
        >>> model.compile("adam", GE2ELoss())
        >>> round(float(GE2ELoss()([0, 0, 1, 1, 2, 2], ops.zeros((6, 4)) + 1)), 4)  # ln 3
        1.0986

    Args:
        margin: Taken from the logit of an utterance's own speaker, so that it must win by more.
    """

    def __init__(self, *, margin: float = 0.0, name: str = "ge2e") -> None:
        super().__init__(name=name)
        self.margin = float(margin)

    def call(self, labels: Tensor, embeddings: Tensor) -> Tensor:
        tf = tensorflow("GE2ELoss")
        head = getattr(embeddings, "_ge2e_head", None)
        scale, offset = (_SCALE, _OFFSET) if head is None else (head.scale, head.offset)
        # Every replica returns the loss of the whole batch, so Keras's mean of them is exact.
        labels = _from_all_replicas(tf.cast(tf.reshape(labels, (-1, 1)), tf.int64))[:, 0]
        embeddings = _unit(_from_all_replicas(tf.cast(embeddings, tf.float32)))
        is_own = labels[:, None] == tf.unique(labels)[0]  # (utterances, speakers)
        own = tf.cast(is_own, tf.float32)
        sums = tf.matmul(own, embeddings, transpose_a=True)  # (speakers, width)
        to_all = tf.matmul(embeddings, _unit(sums), transpose_b=True)
        to_own = tf.reduce_sum(embeddings * _unit(own @ sums - embeddings), 1, keepdims=True)
        logits = scale * tf.where(is_own, to_own, to_all) + offset
        losses = tf.nn.softmax_cross_entropy_with_logits(own, logits - self.margin * own)
        # A speaker's only utterance has no centroid to be near. It still serves as an impostor.
        counts = tf.cast(own @ tf.reduce_sum(own, 0)[:, None] > 1, tf.float32)[:, 0]
        return tf.math.divide_no_nan(tf.reduce_sum(losses * counts), tf.reduce_sum(counts))[None]

    def get_config(self) -> dict[str, object]:
        return {"margin": self.margin, "name": self.name}


def _keep_positive(scale: Tensor) -> Tensor:
    return ops.maximum(scale, _MIN_SCALE)


def _unit(rows: Tensor) -> Tensor:
    return rows * ops.rsqrt(ops.maximum(ops.sum(rows * rows, -1, keepdims=True), _MIN_SQUARE))


def _from_all_replicas(rows: Tensor) -> Tensor:
    """Stack every replica's rows. The gradient of `all_gather` is wrong for unequal shares."""
    tf = tensorflow()
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return rows
    index, count = context.replica_id_in_sync_group, tf.shape(rows)[0]
    shares = context.all_reduce(
        "sum", count * tf.one_hot(index, context.num_replicas_in_sync, 1, 0)
    )
    padding = [tf.reduce_sum(shares[:index]), tf.reduce_sum(shares[index + 1 :])]
    return context.all_reduce("sum", tf.pad(rows, [padding, [0, 0]]))
