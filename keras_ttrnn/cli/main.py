"""Parse the command line, run a subcommand, and turn a user's mistake into one line."""

import argparse
import contextlib
import logging
import sys
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NoReturn

import tensorflow as tf

import keras_ttrnn
from keras_ttrnn.cli import bench, compare, compress, export, reproduce, search, speaker
from keras_ttrnn.cli.speaker import evaluate, train, verify
from keras_ttrnn.extras import MissingExtraError
from keras_ttrnn.output.tables import one_line

# A module with `add_arguments` and `run`, or one whose docstring heads further commands.
_COMMANDS = {
    "compare": compare,
    "bench": bench,
    "search": search,
    "compress": compress,
    "export": export,
    "speaker": speaker,
    "reproduce": reproduce,
}
_GROUPS = {speaker: {"train": train, "eval": evaluate, "verify": verify}}

_MISTAKES = (ValueError, OSError, MissingExtraError, MemoryError, tf.errors.ResourceExhaustedError)
_INTERRUPTED = 130
_MASK_NOTICE = "Layer .* .of type (LSTM|GRU|SimpleRNN|GlobalMaxPooling1D). was passed an input with"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="keras-ttrnn", description="Tensor-train recurrent layers for Keras.")
    parser.add_argument("--version", action="version", version=keras_ttrnn.__version__)
    _add_commands(parser, _COMMANDS)
    options = parser.parse_args(argv)
    for library in ("tensorflow", "absl"):
        logging.getLogger(library).setLevel(logging.ERROR)
    # Keras 3.16 says this of its own recurrent layers, although they do apply the mask.
    warnings.filterwarnings("ignore", _MASK_NOTICE)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Libraries print notices of their own.
            result = options.run(options)
    except _MISTAKES as error:
        print(f"keras-ttrnn: error: {one_line(str(error) or 'Out of memory.')}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("keras-ttrnn: interrupted", file=sys.stderr)
        return _INTERRUPTED
    result.show(options.json)
    return 0


def _add_commands(parser: argparse.ArgumentParser, modules: Mapping[str, ModuleType]) -> None:
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module in modules.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if module in _GROUPS:
            _add_commands(command, _GROUPS[module])
            continue
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print results for a program")
        command.set_defaults(run=module.run)
