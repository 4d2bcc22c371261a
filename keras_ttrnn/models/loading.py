"""Load a user's model file without running any code that it holds."""

import re
import zipfile
from pathlib import Path
from typing import Any

import h5py

from keras_ttrnn.backend.compat import keras


def load_model(path: Path, compile: bool = False) -> Any:
    """Load a `.keras` or `.h5` model. Any fault is a `ValueError` that names it."""
    name = repr(str(path))
    if not path.is_file():
        raise ValueError(f"There is no file {name}.")
    try:
        _refuse_code(path)
        return keras.models.load_model(str(path), compile=compile)
    except Exception as error:  # A damaged file can fail in any of Keras's layers, in any way.
        raise ValueError(f"Cannot load {name}: {_cause(error)}") from error


def _refuse_code(path: Path) -> None:
    """Refuse the two forms that Keras 2 would unpickle or unmarshal, even in safe mode."""
    if path.suffix == ".keras" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(member.endswith(".npz") for member in archive.namelist()):
                raise ValueError("its weights are an .npz archive, which may hold pickles.")
    elif path.suffix in (".h5", ".hdf5") and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            if "model_config" not in file.attrs:
                raise ValueError("it holds weights but no model.")
            if re.search(r'"class_name":\s*"(Lambda|__lambda__)"', str(file.attrs["model_config"])):
                raise ValueError("it holds a Lambda layer, whose code is not safe to load.")
    else:
        raise ValueError("it is not a Keras model (.keras or .h5).")


def _cause(error: BaseException) -> str:
    """Return the innermost message: Keras wraps it in a dump of the config at every level."""
    return str(error).rsplit("Exception encountered: ", 1)[-1].split("Full object config")[0][:500]
