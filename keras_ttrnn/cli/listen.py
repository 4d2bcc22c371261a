"""Run `keras-ttrnn listen`."""

import argparse

from keras_ttrnn.cli.options import all_given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.tasks.listening import listen


def run(options: argparse.Namespace) -> Result:
    return Result.of(listen(**all_given(options)))
