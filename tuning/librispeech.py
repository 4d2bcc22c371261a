"""Search cores, rank and layout for the speaker encoder.

    python tuning/librispeech.py LibriSpeech/train-clean-100 --validation LibriSpeech/dev-clean

Run the same command again to resume.
"""

import argparse

import keras_tuner as kt

from keras_ttrnn import search
from keras_ttrnn.speaker.hypermodel import EncoderHyperModel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="+")
parser.add_argument("--validation")
parser.add_argument("--max-params", type=int, default=13_026)
parser.add_argument("--trials", type=int, default=12)
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--out", default="searches")
options = parser.parse_args()

hypermodel = EncoderHyperModel(
    options.data, options.validation, steps=options.steps, max_params=options.max_params
)
tuner = kt.BayesianOptimization(
    hypermodel,
    kt.Objective("val_eer", "min"),
    max_trials=options.trials,
    seed=1,
    directory=options.out,
    project_name="librispeech",
)
search.run(tuner)
