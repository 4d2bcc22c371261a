"""Run a command and print its report. A user's mistake becomes one line, not a traceback."""

import contextlib
import json
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import keras_ttrnn as tt
from keras_ttrnn import files, reporting
from keras_ttrnn.cli.flags import parse
from keras_ttrnn.extras import MissingExtraError
from keras_ttrnn.layers.backend.compat import BackendError, tensorflow
from keras_ttrnn.layers.backend.devices import is_out_of_memory
from keras_ttrnn.reporting import BaseReport, Result, one_line

if TYPE_CHECKING:
    import pandas as pd

# The commands that do more than call one public function. Each is imported only when it runs.
_RUNNERS = {
    "compress": "converting:compress",
    "export": "converting:export",
    "speaker train": "speaker:train",
    "speaker eval": "speaker:evaluate",
    "speaker verify": "speaker:verify",
    "bench": "bench.suites:run",
    "reproduce": "reproduce.command:run",
}
_ON_TENSORFLOW = ("compress", "speaker train")
_MISTAKES = (ValueError, OSError, MissingExtraError, BackendError)
_INTERRUPTED = 130
_MASK_NOTICE = ".* .of type (TT)?(LSTM|GRU|SimpleRNN|GlobalMaxPooling1D). was passed an input with"


def main(argv: Sequence[str] | None = None) -> int:
    flags = {name: value for name, value in vars(parse(argv)).items() if value is not None}
    as_json = flags.pop("json")
    for library in ("tensorflow", "absl"):
        logging.getLogger(library).setLevel(logging.ERROR)
    # Keras 3.16 says this of its recurrent layers and their compressed twins, which do mask.
    warnings.filterwarnings("ignore", _MASK_NOTICE)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Libraries print notices of their own.
            result = _run(**flags)
        if not isinstance(result, BaseReport):
            _print_predictions(result, as_json)
        elif as_json:
            print(json.dumps(result.as_json(), indent=2))
        else:
            reporting.show(result.blocks())
    except BrokenPipeError:  # As under `head`. Python would report it again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if not isinstance(error, _MISTAKES) and not is_out_of_memory(error):
            raise
        print(f"keras-ttrnn: error: {one_line(str(error) or 'Out of memory.')}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("keras-ttrnn: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _run(command: str, **flags: Any) -> "BaseReport | pd.DataFrame":
    if command in _ON_TENSORFLOW:
        tensorflow(f"`{command}`")
    if command in _RUNNERS:
        return pkgutil.resolve_name(f"{__package__}.{_RUNNERS[command]}")(**flags)
    result = getattr(tt, "find" if command == "search" else command)(**flags)
    if command == "search" and result is None:
        return Result({}, ["This worker has finished. The chief writes the results."])
    if command == "predict" and "out" in flags:
        written = {"path": str(flags["out"]), "rows": len(result), "columns": list(result)}
        return Result(written, [f"Wrote {len(result):,} row(s) to {written['path']!r}."])
    return result


def _print_predictions(frame: "pd.DataFrame", as_json: bool) -> None:
    if as_json:
        print(json.dumps({"predictions": frame.to_dict("records")}, indent=2, default=str))
    elif list(frame) == ["prompt", "continuation"]:
        print(reporting.printable("".join(frame.iloc[0])))
    else:
        files.write_csv(frame, sys.stdout)
