"""Search cores, rank and layout for permuted MNIST: python tuning/permuted_mnist.py mnist.npz

The file is that of `keras.datasets.mnist`. Run the same command again to resume.
"""

import argparse

import keras_tuner as kt

from keras_ttrnn import search
from keras_ttrnn.tasks.hypermodel import ClassifierHyperModel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mnist")
parser.add_argument("--units", type=int, default=256)
parser.add_argument("--max-params", type=int, default=8_234)
parser.add_argument("--trials", type=int, default=12)
parser.add_argument("--epochs", type=int, default=3)
parser.add_argument("--out", default="searches")
options = parser.parse_args()

hypermodel = ClassifierHyperModel(
    options.mnist,
    reading="permuted",
    units=options.units,
    epochs=options.epochs,
    max_params=options.max_params,
)
tuner = kt.BayesianOptimization(
    hypermodel,
    "val_accuracy",
    max_trials=options.trials,
    seed=1,
    directory=options.out,
    project_name="permuted_mnist",
)
search.run(tuner)
