"""The rows of the paper's three tables with its figures, and what every experiment is given."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.dense import TTDense

Figure = TypeVar("Figure")

Figures = dict[str, Any]

SPLITS = ("train-clean-100", "dev-clean", "test-clean")  # Of LibriSpeech.


@dataclass(frozen=True)
class PaperRow:
    """A recurrent layer and a projection. Both are dense where `cores` is None."""

    cell: str
    cores: int | None = None
    rank: int = 1

    @property
    def name(self) -> str:
        sizes = "dense" if self.cores is None else f"{self.cores}-{self.rank}"
        return f"{self.cell}-{sizes}"

    def layers(
        self, units: int, outputs: int, activation: str | None, **options: object
    ) -> list[keras.layers.Layer]:
        """Return the two layers. The recurrent one takes `options`."""
        recurrent = GATED_LAYERS[self.cell]
        if self.cores is None:
            return [recurrent.twin(units, **options), keras.layers.Dense(outputs, activation)]
        sizes: dict[str, Any] = {"cores": self.cores, "rank": self.rank}
        projection = TTDense(outputs, activation=activation, **sizes)
        return [recurrent(units, **sizes, **options), projection]


def _table(
    cores: Sequence[int], ranks: Sequence[int], **figures: Sequence[Figure]
) -> dict[PaperRow, Figure]:
    """Pair each cell's figures with its dense row, and then with its TT rows."""
    sizes = [(None, 1), *itertools.product(cores, ranks)]
    return {
        PaperRow(cell, *size): figure
        for cell, column in figures.items()
        for size, figure in zip(sizes, column, strict=True)
    }


# Seconds for a training step, and for a forward pass.
TABLE_1 = _table(
    cores=(2,),
    ranks=(2, 3, 4),
    lstm=((12.84, 3.70), (9.37, 2.13), (11.92, 2.23), (15.55, 2.48)),
    gru=((10.12, 2.53), (8.09, 1.43), (9.18, 1.59), (11.23, 1.80)),
)
# Test accuracy on permuted MNIST, in percent.
TABLE_2 = _table(
    cores=(2, 3),
    ranks=(2, 4, 6),
    lstm=(89.77, 87.98, 89.49, 89.22, 85.36, 87.18, 89.30),
    gru=(91.49, 87.94, 89.29, 90.26, 87.62, 88.90, 89.80),
)
# Equal error rate against centroids on LibriSpeech's test-clean, in percent.
TABLE_3 = _table(
    cores=(2, 3),
    ranks=(1, 2, 4),
    lstm=(7.33, 4.71, 4.34, 6.21, 6.09, 5.31, 5.38),
    gru=(7.87, 5.31, 6.72, 5.36, 6.46, 6.39, 4.48),
)


@dataclass(frozen=True)
class Setup:
    """The flags of `reproduce`: where the data is, where results go, and how long to train."""

    out: Path
    mnist: str | None = None
    librispeech: Path | None = None
    full: bool = False
    share: float = 1.0
    seeds: int = 1

    def steps(self, of_recipe: int) -> int:
        return math.ceil(self.share * of_recipe)

    @functools.cached_property
    def digits(self) -> Dataset:
        """MNIST, with a sixth of its training images held out for validation."""
        data = learn(self.mnist, seed=0, validation_share=1 / 6)
        shape, classes = data.schema.shape, data.schema.target.classes
        if shape not in ((28, 28), (28, 28, 1), (784,)) or len(classes) != 10:
            raise ValueError(
                f"{self.mnist!r} is not MNIST, which has 28 x 28 images of 10 classes. It has "
                f"examples of the shape {shape}, and {len(classes)} classes."
            )
        splits = data.train, data.validation, data.test
        train, validation, test = (Split(s.x.reshape(-1, 28, 28), s.y) for s in splits)
        return Dataset(replace(data.schema, shape=(28, 28)), train, validation, test)

    def split(self, name: str) -> Path:
        return Path(self.librispeech or "", name)
