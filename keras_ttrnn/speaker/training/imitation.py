"""The loss of an encoder that has a teacher."""

from typing import Any

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.compat import (
    framework as tf,  # Training refuses any other back end.
)
from keras_ttrnn.speaker.model.ge2e import GE2ELoss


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
