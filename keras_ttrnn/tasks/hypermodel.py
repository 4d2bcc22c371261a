"""The sequence classifier, for keras-tuner."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.search import choose
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.tasks.data.sources import load_dataset
from keras_ttrnn.tasks.model.classifier import (
    READINGS,
    Architecture,
    build_classifier,
    head_design,
    sequence_shape,
)
from keras_ttrnn.tasks.training.fitting import Recipe, train
from keras_ttrnn.tt.designs import Design, Matrices


class ClassifierHyperModel(kt.HyperModel):
    """The model and recipe of `keras-ttrnn compare`. Its objective is `val_accuracy`.

    Args:
        data: An `.npz` file, "tfds:NAME", or None for the handwritten digits.
        cell, units, reading, epochs, batch_size, learning_rate, seed: As that command's flags.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

    def __init__(
        self,
        data: Any = None,
        *,
        cell: str = Architecture.cell,
        units: int = Architecture.units,
        reading: str = Architecture.reading,
        epochs: int | None = None,
        batch_size: int = Recipe.batch_size,
        learning_rate: float = Recipe.learning_rate,
        seed: int = Recipe.seed,
        **space: Any,
    ) -> None:
        super().__init__()
        if cell not in LAYERS or reading not in READINGS:
            raise ValueError(
                f"`cell` must be one of {tuple(LAYERS)}, and `reading` one of {READINGS}. "
                f"Received: cell={cell!r}, reading={reading!r}"
            )
        self.data = load_dataset(None if data is None else str(data), seed)
        self._architecture = Architecture(cell, units, reading=reading)
        self._recipe, self._space = Recipe(epochs, batch_size, learning_rate, seed), space
        digest = hashlib.sha256(self.data.train.x.data)
        digest.update(self.data.train.y.data)
        self.settings = {
            **{"cell": cell, "units": units, "reading": reading, "data": digest.hexdigest()[:12]},
            **dataclasses.asdict(self._recipe),
        }

    def build(self, hp: Any) -> Any:
        base, classes = self._architecture, len(self.data.classes)

        def head_params(sizes: dict[str, Any]) -> int:
            return head_design(Design(**sizes)).parameters(Matrices(base.units, classes, classes))

        _, features = sequence_shape(self.data, base.reading)
        sizes = choose(
            hp, LAYERS[base.cell], base.units, features, other_params=head_params, **self._space
        )
        keras.utils.set_random_seed(self._recipe.seed)
        return build_classifier(self.data, dataclasses.replace(base, **sizes), is_tt=True)

    def fit(
        self,
        hp: Any,
        model: Any,
        callbacks: Sequence[Any] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: Any = 0,
    ) -> dict[str, float]:
        recipe = self._recipe
        if epochs is not None:  # Hyperband gives a share of them.
            recipe = dataclasses.replace(recipe, epochs=max(1, epochs - initial_epoch))
        return {"val_accuracy": max(train(model, self.data, recipe, callbacks))}
