"""Run `keras-ttrnn search`."""

import argparse

from keras_ttrnn.cli.options import all_given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.tasks.finding import find


def run(options: argparse.Namespace) -> Result:
    if (report := find(**all_given(options))) is None:
        return Result({}, ["This worker has finished. The chief writes the results."])
    return Result.of(report)
