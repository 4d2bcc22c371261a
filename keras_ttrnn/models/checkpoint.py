"""The one file from which training resumes."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import files
from keras_ttrnn.layers.backend.compat import keras

Values = NDArray[Any]
Epoch = dict[str, Any]  # Its figures, by name.

FORMAT_VERSION = 1

_ARRAYS = ("weights", "optimizer", "best_weights")


@dataclass(frozen=True)
class Checkpoint:
    """Training as it stood after an epoch. The batches follow from the seed and the step.

    Attributes:
        run: The recipe and a digest of the data, as plain JSON.
        history: For each epoch so far: `step`, `loss` and the figures of validation.
    """

    run: dict[str, Any]
    history: list[Epoch]
    weights: list[Values]
    optimizer: list[Values]
    best_weights: list[Values]

    @classmethod
    def of(
        cls, model: keras.Model, run: dict[str, Any], history: list[Epoch], best: list[Values]
    ) -> "Checkpoint":
        optimizer = [np.array(variable.numpy()) for variable in model.optimizer.variables]
        return cls(run, history, model.get_weights(), optimizer, best)

    def restore(self, model: keras.Model) -> None:
        """Set the weights of a compiled model, and those of its built optimizer."""
        model.set_weights(self.weights)
        for variable, value in zip(model.optimizer.variables, self.optimizer, strict=True):
            variable.assign(value)

    def save(self, path: Path) -> None:
        state = {"format_version": FORMAT_VERSION, "run": self.run, "history": self.history}
        arrays: dict[str, Any] = {
            f"{name}_{index}": array
            for name in _ARRAYS
            for index, array in enumerate(getattr(self, name))
        }
        with files.replacing(path) as draft:
            np.savez(draft, state=json.dumps(state), **arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with np.load(path, allow_pickle=False) as file:
                state = json.loads(str(file["state"]))
                lists = [[file[key] for key in file if key.startswith(name)] for name in _ARRAYS]
            version, checkpoint = (
                state["format_version"],
                cls(state["run"], state["history"], *lists),
            )
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{str(path)!r} is not a checkpoint, or is damaged.") from None
        if version > FORMAT_VERSION:
            raise ValueError(f"{str(path)!r} is of a later format. Upgrade keras-ttrnn to read it.")
        return checkpoint


def save_arrays(path: Path, arrays: list[Values]) -> None:
    """Write a checkpoint of work that has no epochs."""
    Checkpoint({}, [], arrays, [], []).save(path)


def load_arrays(path: Path) -> list[Values]:
    return Checkpoint.load(path).weights
