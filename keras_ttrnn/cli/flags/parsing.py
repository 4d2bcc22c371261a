"""Parse a command line."""

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

from keras_ttrnn.cli.flags import experiments, models, speaker
from keras_ttrnn.reporting import one_line
from keras_ttrnn.version import __version__

# Each adds its flags, and has the name of the module in `cli` that runs it.
Command = Callable[[argparse.ArgumentParser], None]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see --help)\n")


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """Return the options, with the name of the `module` that runs them. It may exit instead."""
    parser = _Parser(prog="keras-ttrnn", description="Tensor-train recurrent layers for Keras.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = {
        "compare": models.compare,
        "search": models.search,
        "predict": models.predict,
        "evaluate": models.evaluate,
        "listen": models.listen,
        "compress": models.compress,
        "export": models.export,
        "speaker": _speaker,
        "bench": experiments.bench,
        "reproduce": experiments.reproduce,
    }
    _add_commands(parser, commands, "keras_ttrnn.cli")
    return parser.parse_args(_with_files_apart(sys.argv[1:] if argv is None else argv))


def _with_files_apart(words: Sequence[str]) -> list[str]:
    """In `--group store sales.csv`, keep the flag from taking the file for a second column."""
    words = list(words)
    for index in reversed(range(len(words) - 2)):
        if words[index] in ("--group", "--time", "--ignore") and os.path.isfile(words[index + 2]):
            words[index : index + 2] = ["=".join(words[index : index + 2])]
    return words


def _speaker(parser: argparse.ArgumentParser) -> None:
    """Train and use a speaker encoder."""
    commands = {"train": speaker.train, "eval": speaker.evaluate, "verify": speaker.verify}
    _add_commands(parser, commands, "keras_ttrnn.cli.speaker")


def _add_commands(
    parser: argparse.ArgumentParser, commands: Mapping[str, Command], package: str
) -> None:
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, add_flags in commands.items():
        command = choices.add_parser(name, help=add_flags.__doc__, description=add_flags.__doc__)
        add_flags(command)
        if add_flags is not _speaker:
            command.add_argument("--json", action="store_true", help="print results for a program")
            command.set_defaults(module=f"{package}.{add_flags.__name__}")
