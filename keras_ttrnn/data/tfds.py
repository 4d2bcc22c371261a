"""Read a set of tensorflow-datasets."""

from typing import Any

import numpy as np

from keras_ttrnn.data.arrays import Labelled
from keras_ttrnn.data.dataset import check_size
from keras_ttrnn.layers.backend.compat import import_for


def read_tfds(name: str) -> tuple[Labelled, Labelled | None]:
    tfds = import_for("A `tfds:` source", "tensorflow_datasets")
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
    check_size(repr(name), max(int(info.download_size), decoded))
