"""A real search, as small as one can be. Its loss is computed again here, in NumPy."""

import keras_tuner as kt
import numpy as np

import keras_ttrnn as tt
from keras_ttrnn import search
from keras_ttrnn.layers.backend.compat import keras

X, Y = np.float32(np.random.default_rng(0).normal(size=(2, 8, 4)))
# Training moves away from the validation targets, so the first validated epoch is the best.
FIT = {"x": X, "y": 5 + 0 * Y, "validation_data": (X, Y - 5), "verbose": 0}


def layer(hp, **options):
    return tt.TTDense(4, **search.choose(hp, tt.TTDense, 4, 4, cores=[2], ranks=[1, 2]), **options)


def build(hp, loss="mse", **options):
    model = keras.Sequential([keras.Input((4,)), layer(hp)])
    model.compile("sgd", loss, **options)
    return model


def val_loss(model):
    return float(np.mean((np.asarray(model(X)) - (Y - 5)) ** 2))


def tuner(folder, hypermodel=build, objective="val_loss", trials=1, kind=kt.RandomSearch, **more):
    return kind(hypermodel, objective, trials, seed=1, directory=folder, project_name="p", **more)


def saved(folder):
    return keras.models.load_model(str(folder / "p/best.keras"))
