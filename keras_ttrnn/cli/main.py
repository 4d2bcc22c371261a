"""Run a command, and turn a user's mistake into one line."""

import contextlib
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from keras_ttrnn.cli.flags.parsing import parse
from keras_ttrnn.extras import MissingExtraError
from keras_ttrnn.layers.backend.compat import BackendError, tensorflow
from keras_ttrnn.layers.backend.devices import is_out_of_memory
from keras_ttrnn.reporting import one_line

_MISTAKES = (ValueError, OSError, MissingExtraError, BackendError)
_ON_TENSORFLOW = {
    "keras_ttrnn.cli.compress": "`compress`",
    "keras_ttrnn.cli.speaker.train": "`speaker train`",
}
_INTERRUPTED = 130
_MASK_NOTICE = ".* .of type (TT)?(LSTM|GRU|SimpleRNN|GlobalMaxPooling1D). was passed an input with"


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(argv)
    for library in ("tensorflow", "absl"):
        logging.getLogger(library).setLevel(logging.ERROR)
    # Keras 3.16 says this of its recurrent layers and their compressed twins, which do mask.
    warnings.filterwarnings("ignore", _MASK_NOTICE)
    try:
        if options.module in _ON_TENSORFLOW:
            tensorflow(_ON_TENSORFLOW[options.module])
        with contextlib.redirect_stdout(sys.stderr):  # Libraries print notices of their own.
            result = importlib.import_module(options.module).run(options)
        result.show(options.json)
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
