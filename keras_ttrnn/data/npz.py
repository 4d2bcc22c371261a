"""Read NumPy's files, whole or a few rows at a time, without ever unpickling."""

import functools
import weakref
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from keras_ttrnn.data.arrays import Labelled, learn_arrays
from keras_ttrnn.data.dataset import Dataset, Values, check_size

DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)

Array = TypeVar("Array")

_VALIDATION = ("val", "valid", "validation")


def is_npz(path: Path) -> bool:
    """Go by the content, since workbooks and models are zip files too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def holds_arrays(path: Path) -> bool:
    """Tell whether it is one of NumPy's files, by its name or its content."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        is_npy = file.read(np.lib.format.MAGIC_LEN).startswith(np.lib.format.MAGIC_PREFIX)
    return is_npy or path.suffix.lower() in (".npy", ".npz") or is_npz(path)


def learn_npz(
    path: Path, seed: int, validation_share: float, target_is: str | None, ignores_validation: bool
) -> Dataset:
    choose = functools.partial(_wanted_keys, ignores_validation=ignores_validation)
    arrays = read_archive(path, choose, read_array)

    def keys_of(*parts: str) -> list[str]:
        return [key for key in arrays if key.lower().partition("_")[2] in parts]

    def pair(x: str, y: str) -> Labelled:
        return Labelled(arrays[x], arrays[y], x, y)

    test, validation = keys_of("test"), keys_of(*_VALIDATION)
    data = learn_arrays(
        pair(*keys_of("", "train")),
        pair(*test) if test else None,
        seed,
        validation_share,
        validation=pair(*validation) if len(validation) == 2 else None,
        target_is=target_is,
    )
    note = "{} was not used: a validation set needs both x_val and y_val."
    return data.with_notes(note.format(*validation)) if len(validation) == 1 else data


def new_arrays(path: Path, labelled: bool) -> tuple[Values, Values | None, str]:
    """Return the inputs in one of NumPy's files, their labels if asked, and the inputs' name."""
    if not zipfile.is_zipfile(path):
        check_size(repr(str(path)), path.stat().st_size)
        return read_array(lambda: path.open("rb"), repr(str(path))), None, path.name

    def choose(present: list[str], name: str) -> list[str]:
        key = input_key(present, name, ("x_test", "x", "x_train"))
        return [key, *(label_keys(present, key) if labelled else ())]

    (key, x), *labels = read_archive(path, choose, read_array).items()
    return x, labels[0][1] if labels else None, key


def input_key(present: list[str], name: str, wanted: tuple[str, ...]) -> str:
    """Return the first of the `wanted` keys that an archive has, or its only one."""
    for each in wanted:
        if keys := [key for key in present if key.lower() == each or len(present) == 1]:
            return keys[0]
    raise ValueError(
        f"{name} needs {', '.join(wanted)}, or one array alone. It has {present[:10]}."
    )


def label_keys(present: list[str], inputs: str) -> list[str]:
    return [key for key in present if key != inputs and key.lower() == f"y{inputs[1:].lower()}"]


def read_array(open_file: Callable[[], IO[bytes]], name: str) -> Values:
    try:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except DAMAGE as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{name} is an array of pickled objects, which is not safe to load. Save it as "
                "numbers or strings, with sequences padded to one length."
            ) from None
        raise ValueError(f"{name} is damaged: {error}") from None


def read_archive(
    path: Path, choose: Callable[[list[str], str], list[str]], read: Callable[..., Array]
) -> dict[str, Array]:
    name = repr(str(path))
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise ValueError(f"{name} is not an .npz file, or is cut short.") from None
    with archive:
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        if not members:
            raise ValueError(f"{name} is not an .npz file: it holds no arrays.")
        keys = choose(list(members), name)
        check_size(name, sum(members[key].file_size for key in keys))
        return {
            key: read(functools.partial(archive.open, members[key]), f"{key} in {name}")
            for key in keys
        }


def _wanted_keys(present: list[str], name: str, ignores_validation: bool) -> list[str]:
    """Return the keys to read, as the file spells them: `X_train` will do for `x_train`."""
    spelling = {key.lower(): key for key in sorted(present)}
    is_plain = not {"x_train", "y_train"} & spelling.keys() and {"x", "y"} & spelling.keys()
    wanted = ["x", "y"] if is_plain else ["x_train", "y_train"]
    if {"x_test", "y_test"} & spelling.keys():
        wanted += ["x_test", "y_test"]
    missing = [key for key in wanted if key not in spelling]
    if missing:
        raise ValueError(
            f"{name} is missing {' and '.join(missing)}. It needs x_train and y_train (x_val, "
            f"y_val, x_test and y_test are optional), or x and y. It has {present[:10]}."
        )
    for axis in "" if ignores_validation else "xy":
        wanted += [key for part in _VALIDATION if (key := f"{axis}_{part}") in spelling][:1]
    return [spelling[key] for key in wanted]


class Store:
    """A file that is closed once nothing reads from it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        weakref.finalize(self, file.close)


@dataclass(frozen=True)
class StoredRows:
    """An array on disk. Unlike a memory map, it does not keep the rows that it has read.

    Attributes:
        starts: Where each row lies in the file.
    """

    store: Store
    starts: Sequence[int]
    row_shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, indices: Values) -> Values:
        rows = np.empty((len(indices), *self.row_shape), self.dtype)
        for row, index in zip(rows.reshape(len(rows), -1), indices, strict=True):
            self.store.file.seek(self.starts[index])
            row[:] = np.frombuffer(self.store.file.read(row.nbytes), self.dtype)
        return rows
