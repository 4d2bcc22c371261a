"""Run `keras-ttrnn evaluate`."""

import argparse

from keras_ttrnn.cli.options import all_given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.tasks.evaluating import evaluate


def run(options: argparse.Namespace) -> Result:
    return Result.of(evaluate(**all_given(options)))
