"""Parse the command line, run a subcommand, and turn a user's mistake into one line."""

import argparse
import contextlib
import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

import tensorflow as tf

import keras_ttrnn
from keras_ttrnn.cli import bench, compare, export

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {_one_line(message)} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="keras-ttrnn", description="Tensor-train recurrent layers for Keras.")
    parser.add_argument("--version", action="version", version=keras_ttrnn.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (("compare", compare), ("bench", bench), ("export", export)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print results for a program")
        command.set_defaults(run=module.run)
    options = parser.parse_args(argv)
    for library in ("tensorflow", "absl"):
        logging.getLogger(library).setLevel(logging.ERROR)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Libraries print notices of their own.
            result = options.run(options)
    except (ValueError, OSError, MemoryError, tf.errors.ResourceExhaustedError) as error:
        print(f"keras-ttrnn: error: {_one_line(str(error) or 'Out of memory.')}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("keras-ttrnn: interrupted", file=sys.stderr)
        return _INTERRUPTED
    result.show(options.json)
    return 0


def _one_line(message: str) -> str:
    """Join the lines, and spell out any character that a terminal would act on."""
    words = " ".join(message.split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in words)
