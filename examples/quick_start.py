"""Classify handwritten digits, read row by row."""

import keras
from sklearn.datasets import load_digits

import keras_ttrnn as tt

digits = load_digits()
layers = [tt.TTLSTM(256, cores=2, rank=4), keras.layers.Dense(10, activation="softmax")]
model = keras.Sequential([keras.Input((8, 8)), *layers])
model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy", metrics=["accuracy"])
model.fit(digits.images / 16, digits.target, epochs=10, validation_split=0.2, verbose=2)
model.summary()
