"""Train a dense LSTM and a tensor-train LSTM on handwritten digits, as the README does."""

import keras
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import keras_ttrnn as tt

keras.utils.set_random_seed(0)
digits = load_digits()  # Each 8x8 image is read as 8 steps of 8 pixels.
x, y = digits.images / 16, digits.target
x_train, x_test, y_train, y_test = train_test_split(x, y, random_state=0)


def train(layer):
    model = keras.Sequential([keras.Input((8, 8)), layer, keras.layers.Dense(10, "softmax")])
    optimizer = keras.optimizers.Adam(0.01)  # Tensor trains need ten times the default rate.
    model.compile(optimizer, "sparse_categorical_crossentropy", metrics=["accuracy"])
    model.fit(x_train, y_train, epochs=10, verbose=0)
    _, accuracy = model.evaluate(x_test, y_test, verbose=0)
    print(f"{type(layer).__name__}: {model.count_params():,} parameters, accuracy {accuracy:.1%}")
    return model


dense = train(keras.layers.LSTM(128))
small = train(tt.TTLSTM(128, cores=2, rank=4))  # The swap.

dense.save("lstm.keras")  # The commands below use these two files.
np.savez("digits.npz", x=x, y=y)
