"""Read labelled data: the built-in digits, an `.npz` file or a tensorflow-datasets set."""

import functools
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_ttrnn.tasks.data.dataset import (
    MAX_BYTES,
    VALIDATION_SHARE,
    Dataset,
    Labelled,
    Values,
    make_dataset,
)
from keras_ttrnn.tasks.data.question import Question

_TFDS_PREFIX = "tfds:"


def load_dataset(
    source: str | None,
    seed: int,
    validation_share: float = VALIDATION_SHARE,
    question: Question | None = None,
) -> Dataset:
    """Return the data that `source` names: None, "tfds:NAME" or the path of an `.npz` file."""
    if source is None:
        from sklearn.datasets import load_digits  # Slow to import, and only this source needs it.

        digits = load_digits()
        return make_dataset(Labelled(digits.images, digits.target), None, seed, validation_share)
    if source.startswith(_TFDS_PREFIX):
        return make_dataset(*_read_tfds(source.removeprefix(_TFDS_PREFIX)), seed, validation_share)
    return make_dataset(*_read_npz(Path(source)), seed, validation_share)


def load_inputs(path: Path) -> Values:
    """Return unlabelled inputs: an `.npy` file, or `x_train`, `x` or the one array of an `.npz`."""
    name = repr(str(path))
    if path.is_file() and not zipfile.is_zipfile(path):
        _check_size(name, path.stat().st_size)
        return _read_array(lambda: path.open("rb"), name)

    def input_key(present: list[str], name: str) -> list[str]:
        for wanted in ("x_train", "x"):
            if keys := [key for key in present if key.lower() == wanted or len(present) == 1]:
                return keys[:1]
        raise ValueError(f"{name} needs x_train, x, or one array alone. It has {present[:10]}.")

    return next(iter(_read_archive(path, input_key).values()))


def _read_npz(path: Path) -> tuple[Labelled, Labelled | None]:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}. DATA is an .npz file, or tfds:NAME.")
    keys, arrays = zip(*_read_archive(path, _wanted_keys).items(), strict=True)
    train = Labelled(arrays[0], arrays[1], keys[0], keys[1])
    return train, Labelled(arrays[2], arrays[3], keys[2], keys[3]) if keys[2:] else None


def _read_archive(path: Path, choose: Callable[[list[str], str], list[str]]) -> dict[str, Values]:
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
        _check_size(name, sum(members[key].file_size for key in keys))
        return {
            key: _read_array(functools.partial(archive.open, members[key]), f"{key} in {name}")
            for key in keys
        }


def _wanted_keys(present: list[str], name: str) -> list[str]:
    """Return the keys to read, as the file spells them: `X_train` will do for `x_train`."""
    spelling = {key.lower(): key for key in sorted(present)}
    is_plain = not {"x_train", "y_train"} & spelling.keys() and {"x", "y"} & spelling.keys()
    wanted = ["x", "y"] if is_plain else ["x_train", "y_train"]
    if {"x_test", "y_test"} & spelling.keys():
        wanted += ["x_test", "y_test"]
    missing = [key for key in wanted if key not in spelling]
    if missing:
        raise ValueError(
            f"{name} is missing {' and '.join(missing)}. It needs x_train and y_train (x_test and "
            f"y_test are optional), or x and y. It has {present[:10]}."
        )
    return [spelling[key] for key in wanted]


def _read_array(open_file: Callable[[], IO[bytes]], name: str) -> Values:
    try:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{name} is an array of pickled objects, which is not safe to load. Save it as "
                "numbers or strings, with sequences padded to one length."
            ) from None
        raise ValueError(f"{name} is damaged: {error}") from None


def _read_tfds(name: str) -> tuple[Labelled, Labelled | None]:
    import tensorflow_datasets as tfds  # Slow to import, and only this source needs it.

    try:
        builder = tfds.builder(name)
    except Exception as error:  # Its errors for a bad name share no base class.
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"tensorflow-datasets cannot find {name!r}: {cause}") from None
    _check_tfds(name, builder.info)
    try:
        builder.download_and_prepare()
    except Exception as error:  # Nor do those of a download.
        raise OSError(f"tensorflow-datasets could not prepare {name!r}: {error}") from None
    splits = builder.info.splits
    if "train" not in splits:
        raise ValueError(f"{name!r} has no train split. It has {list(splits)}.")

    def read(split: str) -> Labelled:
        batches = builder.as_dataset(split, as_supervised=True).batch(1024).as_numpy_iterator()
        x, y = map(np.concatenate, zip(*batches, strict=True))
        y = y.astype(bytes) if y.dtype == object else y
        return Labelled(x, y, f"The {split} split", f"the {split} split's labels")

    test = read("test") if "test" in splits else None
    # Some sets withhold their test labels, as -1.
    return read("train"), None if test is None or np.all(test.y == -1) else test


def _check_tfds(name: str, info: Any) -> None:
    """Refuse a set that cannot serve, before anything is downloaded."""
    keys = info.supervised_keys
    if keys is None or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{name!r} does not name one input and one label (`supervised_keys`).")
    shape = info.features[keys[0]].shape
    if not isinstance(shape, tuple) or not shape or None in shape:
        raise ValueError(f"The examples of {name!r} must be arrays of one shape. They are {shape}.")
    decoded = int(np.prod(shape)) * info.splits.total_num_examples
    _check_size(repr(name), max(int(info.download_size), decoded))


def _check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} holds {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES // 2**30} GiB. "
            "Use a sample of it."
        )
