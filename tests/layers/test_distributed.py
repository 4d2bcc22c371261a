import os
import socket

import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import IS_KERAS_3, assert_close, mirrored, on_forms, recurrent, tensorflow_only
from tests.paths import ROOT
from tests.processes import started

pytestmark = tensorflow_only


def on_one_device_and_two(form, train):
    start, results = None, []
    for strategy in (tf.distribute.get_strategy(), mirrored()):
        with strategy.scope():
            layers = [tt.TTEmbedding(9, 5), recurrent("lstm", form), tt.TTDense(2)]
            model = keras.Sequential([keras.Input((6,)), *layers])
            model.compile(keras.optimizers.SGD(0.5), "mse")
        start = start or model.get_weights()
        model.set_weights(start)
        results.append(train(strategy, model))
    return results


@pytest.mark.slow
@on_forms("form", "native", "cell")
def test_mirrored_fit_with_a_short_last_batch(form, rng):
    """Keras averages the devices' mean losses, so for any layer it needs equal shares."""
    x, y = rng.integers(9, size=(6, 6)), rng.normal(size=(6, 2))

    def train(strategy, model):
        model.fit(x, y, batch_size=4, shuffle=False, verbose=0)
        return model.get_weights()

    assert_close(*on_one_device_and_two(form, train))


@pytest.mark.slow
@pytest.mark.stack
def test_mirrored_gradients_with_unequal_and_empty_shares(rng):
    batches = tf.data.Dataset.from_tensor_slices(rng.integers(9, size=(4, 6))).batch(3)

    def gradients(strategy, model):
        def replica(x):
            with tf.GradientTape() as tape:
                loss = tf.reduce_sum(tf.sin(model(x, training=True)))
            return tape.gradient(loss, model.trainable_weights)

        shares = strategy.experimental_distribute_dataset(batches)

        @tf.function(input_signature=[shares.element_spec])
        def step(x):
            return [strategy.reduce("SUM", g, None) for g in strategy.run(replica, (x,))]

        return [step(x) for x in shares]

    assert_close(*on_one_device_and_two("layer", gradients))


@pytest.mark.slow
def test_two_worker_processes_train_one_model():
    """Keras 3's `fit` fails under this strategy for its own layers too, so it gets the loop."""
    with socket.socket() as first, socket.socket() as second:
        for listener in (first, second):
            listener.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in (first, second)]
    script = ROOT / "examples" / "multi_worker.py"
    code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    command = [code, *addresses, *([] if IS_KERAS_3 else ["--fit"]), "--index"]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with (
        started(*command, 0, env=environment) as first,
        started(*command, 1, env=environment) as second,
    ):
        reports = [printed().splitlines()[-1] for printed in (first, second)]
    assert reports[0] == reports[1]
    assert float(reports[0].split()[2].rstrip(",")) > 0.6
