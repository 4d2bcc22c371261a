"""Train one TT model in several processes, with `tf.distribute.MultiWorkerMirroredStrategy`.

Start it once on each machine, with the same addresses and that machine's own index:

    python examples/multi_worker.py localhost:12001 localhost:12002 --index 0 &
    python examples/multi_worker.py localhost:12001 localhost:12002 --index 1
"""

import argparse
import json
import os

import keras
import tensorflow as tf
from sklearn.datasets import load_digits

import keras_ttrnn as tt

BATCH_SIZE = 64

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("workers", nargs="+", metavar="HOST:PORT")
parser.add_argument("--index", type=int, required=True, help="which of the workers this is")
parser.add_argument("--epochs", type=int, default=3)
parser.add_argument("--fit", action="store_true", help="use model.fit, which needs Keras 2")
options = parser.parse_args()

os.environ["TF_CONFIG"] = json.dumps(
    {"cluster": {"worker": options.workers}, "task": {"type": "worker", "index": options.index}}
)
strategy = tf.distribute.MultiWorkerMirroredStrategy()

digits = load_digits()
images = (digits.images / 16).astype("float32")
batches = tf.data.Dataset.from_tensor_slices((images, digits.target)).batch(BATCH_SIZE)
sharding = tf.data.Options()
sharding.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
batches = batches.with_options(sharding)

with strategy.scope():
    model = keras.Sequential([keras.Input((8, 8)), tt.TTLSTM(64), tt.TTDense(10)])
    optimizer = keras.optimizers.Adam(0.01)
    optimizer.build(model.trainable_weights)


def replica_step(x: tf.Tensor, y: tf.Tensor) -> None:
    with tf.GradientTape() as tape:
        losses = tf.nn.sparse_softmax_cross_entropy_with_logits(y, model(x, training=True))
        loss = tf.nn.compute_average_loss(losses, global_batch_size=BATCH_SIZE)
    weights = model.trainable_weights
    optimizer.apply_gradients(zip(tape.gradient(loss, weights), weights, strict=True))


if options.fit:
    with strategy.scope():
        model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(batches, epochs=options.epochs, verbose=0)
else:
    step = tf.function(lambda batch: strategy.run(replica_step, batch), reduce_retracing=True)
    for _ in range(options.epochs):
        for batch in strategy.experimental_distribute_dataset(batches):
            step(batch)

accuracy = (model(images).numpy().argmax(1) == digits.target).mean()
checksum = sum(weight.sum() for weight in model.get_weights())
print(f"training accuracy {accuracy:.4f}, weights sum to {checksum:.4f}")
