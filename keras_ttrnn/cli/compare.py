"""Run `keras-ttrnn compare`."""

import argparse

from keras_ttrnn.cli.options import all_given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.tasks.comparing import compare


def run(options: argparse.Namespace) -> Result:
    return Result.of(compare(**all_given(options)))
