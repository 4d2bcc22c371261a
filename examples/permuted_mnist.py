"""Train the paper's TT-LSTM (5,834 parameters) on MNIST, read as 784 pixels in a random order.

    python examples/permuted_mnist.py [mnist.npz] [--epochs N]

Without a file, Keras downloads MNIST. `keras-ttrnn compare --reading permuted` trains the dense
model too.
"""

import argparse

import keras
import numpy as np

import keras_ttrnn as tt

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help="MNIST as x_train, y_train, x_test and y_test")
parser.add_argument("--epochs", type=int, default=10)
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
model = keras.Sequential(
    [
        keras.Input((784, 1)),
        tt.TTLSTM(256, cores=2, rank=4),
        tt.TTDense(10, cores=2, rank=4, activation="softmax"),
    ]
)
model.compile(
    keras.optimizers.Adam(0.01, global_clipnorm=1.0),
    "sparse_categorical_crossentropy",
    metrics=["accuracy"],
)
model.fit(
    as_sequences(x_train),
    y_train,
    batch_size=256,
    epochs=options.epochs,
    validation_split=1 / 6,
    callbacks=[keras.callbacks.ReduceLROnPlateau(factor=0.5, patience=1)],
)
_, accuracy = model.evaluate(as_sequences(x_test), y_test, batch_size=256, verbose=0)
print(f"{model.count_params():,} parameters, test accuracy {accuracy:.2%}")
