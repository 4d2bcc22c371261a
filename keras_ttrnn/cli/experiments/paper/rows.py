"""The rows of the paper's three tables, with the figures that it prints."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.dense import TTDense

Figure = TypeVar("Figure")


@dataclass(frozen=True)
class Row:
    """A recurrent layer and a projection. Both are dense where `cores` is None."""

    cell: str
    cores: int | None = None
    rank: int = 1

    @property
    def name(self) -> str:
        return (
            f"{self.cell}-dense" if self.cores is None else f"{self.cell}-{self.cores}-{self.rank}"
        )

    def layers(self, units: int, outputs: int, activation: str | None, **options: Any) -> list[Any]:
        """Return the two layers. The recurrent one takes `options`."""
        recurrent = GATED_LAYERS[self.cell]
        if self.cores is None:
            return [recurrent.twin(units, **options), keras.layers.Dense(outputs, activation)]
        sizes: dict[str, Any] = {"cores": self.cores, "rank": self.rank}
        projection = TTDense(outputs, activation=activation, **sizes)
        return [recurrent(units, **sizes, **options), projection]


def _table(
    cores: Sequence[int], ranks: Sequence[int], **figures: Sequence[Figure]
) -> dict[Row, Figure]:
    """Pair each cell's figures with its dense row, and then with its TT rows."""
    return {
        row: figure
        for cell, column in figures.items()
        for row, figure in zip(
            [Row(cell), *(Row(cell, *sizes) for sizes in itertools.product(cores, ranks))],
            column,
            strict=True,
        )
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
