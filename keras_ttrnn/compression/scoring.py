"""Score a model on the held-out labels, with the loss and metrics that the original has."""

import operator
import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.compression.examples import Examples
from keras_ttrnn.compression.reading import common_shape
from keras_ttrnn.models.copying import Copier
from keras_ttrnn.models.rebuilding import Rebuilder

_ARGUMENTS = ("loss", "loss_weights", "metrics", "weighted_metrics")


def own_metrics(original: Any, model: Any, examples: Examples) -> dict[str, float]:
    """Return nothing if the labels do not suit the loss: compression does not need them."""
    copy, config = Rebuilder().rebuild(model), original._compile_config.config
    batches = []
    for batch, labels, count in examples.held_out():
        end = None if examples.has_fixed_batch_size else count
        pair = tuple(
            tuple(x) if isinstance(x, list) else x for x in (examples.nested(batch), labels)
        )
        batches.append(tf.nest.map_structure(operator.itemgetter(slice(end)), pair))
    spec = tf.nest.map_structure(lambda *x: tf.TensorSpec(common_shape(x), x[0].dtype), *batches)
    data = tf.data.Dataset.from_generator(lambda: batches, output_signature=spec)
    try:
        # Copies, because `evaluate` changes a model's states and those of its metrics.
        copy.compile("sgd", **Copier().copy({name: config.get(name) for name in _ARGUMENTS}))
        scores = copy.evaluate(data, steps=len(batches), verbose=0, return_dict=True)
    except Exception as error:  # The user's own code can fail in any way.
        cause = str(error).strip().splitlines()[-1:]
        warnings.warn(f"The model's metrics cannot be computed: {''.join(cause)}", stacklevel=4)
        return {}
    return {name: float(np.mean(value)) for name, value in scores.items()}
