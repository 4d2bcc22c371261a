"""Save a trial's weights, and stop a search whose disk is full so that it can resume."""

import contextlib
import errno
import importlib
import io
import os
from collections.abc import Iterator
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.search.tuner import kt

# TensorFlow and HDF5 have errors of their own, which quote the system's message.
_NO_ROOM = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


class DiskFullError(kt.errors.FatalError, OSError):
    """keras-tuner would take any other error for the trial's fault, and never try that again."""


@contextlib.contextmanager
def stopping_if_full(folder: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if cause := next((words for words in _NO_ROOM if words in str(error)), None):
            raise DiskFullError(
                f"The search in {str(folder)!r} cannot save its trial: {cause}. The finished "
                "trials are kept. Make room, and run it again to resume."
            ) from error
        raise


def save_weights(model: keras.Model, path: str | Path) -> None:
    """Write what `model.save_weights` does. HDF5 can crash the process if a write of its fails."""
    if KERAS_VERSION == 2:  # Its checkpoints are not HDF5.
        keras.Model.save_weights(model, str(path))
        return
    library = importlib.import_module("keras.src.saving.saving_lib")
    store = library.H5IOStore(content := io.BytesIO(), mode="w")
    library._save_state(model, store, None, "", set())
    store.close()
    with files.replacing(Path(path)) as draft:
        draft.write_bytes(content.getbuffer())
