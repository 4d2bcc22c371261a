"""Open the inputs in one of NumPy's files, for compression. They stay on disk."""

import contextlib
import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_ttrnn.data.dataset import check_size
from keras_ttrnn.data.npz import DAMAGE, input_key, is_npz, label_keys, read_archive, read_array
from keras_ttrnn.data.stored import Store, StoredRows


def holds_arrays(path: Path) -> bool:
    """Tell whether it is one of NumPy's files, by its name or its content."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        is_npy = file.read(np.lib.format.MAGIC_LEN).startswith(np.lib.format.MAGIC_PREFIX)
    return is_npy or path.suffix.lower() in (".npy", ".npz") or is_npz(path)


def load_inputs(path: Path) -> tuple[Any, Any]:
    """Return an `.npy` file, or `x_train`, `x` or the one array of an `.npz`; and any labels."""
    if not zipfile.is_zipfile(path):
        return _rows(lambda: path.open("rb"), repr(str(path)), path), None
    ((key, inputs),) = read_archive(
        path, lambda present, name: [input_key(present, name, ("x_train", "x"))], _rows
    ).items()
    with contextlib.suppress(ValueError):  # Compression does not need them.
        for labels in read_archive(
            path, lambda present, _: label_keys(present, key), _rows
        ).values():
            if labels.shape[:1] == inputs.shape[:1]:
                return inputs, labels
    return inputs, None


def load_named(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Return an `.npz` file's arrays of these names. Nothing, if one input is named otherwise."""

    def choose(present: list[str], file: str) -> list[str]:
        if names[1:] and (missing := [name for name in names if name not in present]):
            raise ValueError(f"{file} lacks the model's inputs {missing}. It has {present[:10]}.")
        is_usual = any(label_keys(present, name) for name in names)
        return [] if is_usual and not names[1:] else [name for name in names if name in present]

    return read_archive(path, choose, _rows) if is_npz(path) else {}


def _rows(open_file: Callable[[], IO[bytes]], name: str, path: Path | None = None) -> Any:
    """Without a `path`, unpack the array to a temporary file."""
    with contextlib.suppress(*DAMAGE):
        store = Store(path.open("rb") if path else tempfile.TemporaryFile())  # noqa: SIM115
        if path is None:
            with open_file() as source:
                shutil.copyfileobj(source, store.file)
            store.file.seek(0)
        if np.lib.format.read_magic(store.file) == (1, 0):
            shape, is_by_column, dtype = np.lib.format.read_array_header_1_0(store.file)
            start, size = store.file.tell(), math.prod(shape) * dtype.itemsize
            is_whole = start + size <= store.file.seek(0, os.SEEK_END)
            if shape and size and is_whole and not (is_by_column or dtype.hasobject):
                starts = range(start, start + size, size // shape[0])
                return StoredRows(store, starts, shape[1:], dtype)
    if path is not None:
        check_size(name, path.stat().st_size)
    return read_array(open_file, name)  # It reads any other form, or names the fault.
