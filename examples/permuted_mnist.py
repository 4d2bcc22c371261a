"""Train an orthogonal TT layer on MNIST, read as 784 pixels in a fixed random order.

    python examples/permuted_mnist.py [mnist.npz] [--epochs N]

Without a file, Keras downloads MNIST. `trained/permuted_mnist.keras` is this model with
`activation=None`, as `keras-ttrnn reproduce orthogonal` trains it.
"""

import argparse

import keras
import numpy as np

import keras_ttrnn as tt

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help="MNIST as x_train, y_train, x_test and y_test")
parser.add_argument("--epochs", type=int, default=2)
options = parser.parse_args()

if options.data:
    with np.load(options.data) as file:
        x_train, y_train, x_test, y_test = (
            file[key] for key in ("x_train", "y_train", "x_test", "y_test")
        )
else:
    (x_train, y_train), (x_test, y_test) = keras.datasets.mnist.load_data()
order = np.random.RandomState(0).permutation(784)


def as_sequences(images: np.ndarray) -> np.ndarray:
    pixels = images.reshape(-1, 784, 1)[:, order].astype("float32") / 255
    return (pixels - 0.1307) / 0.3081


keras.utils.set_random_seed(0)
small = keras.initializers.RandomNormal(stddev=0.06)  # The state sums 784 inputs, and forgets none.
model = keras.Sequential(
    [
        keras.Input((784, 1)),
        tt.TTSimpleRNN(256, rank=2, orthogonal=True, use_bias=False, kernel_initializer=small),
        tt.TTDense(256, rank=12, activation="relu"),
        tt.TTDense(10, rank=6, activation="softmax"),
    ]
)
steps = options.epochs * len(x_train) * 5 / 6 / 128
warm_up = steps / 25
rate = keras.optimizers.schedules.CosineDecay(
    0.0, steps - warm_up, warmup_target=0.01, warmup_steps=warm_up
)
model.compile(
    keras.optimizers.Adam(rate, global_clipnorm=1.0),
    "sparse_categorical_crossentropy",
    metrics=["accuracy"],
)
model.fit(as_sequences(x_train), y_train, 128, options.epochs, validation_split=1 / 6)
_, accuracy = model.evaluate(as_sequences(x_test), y_test, batch_size=256, verbose=0)
print(f"{model.count_params():,} parameters, test accuracy {accuracy:.2%}")
