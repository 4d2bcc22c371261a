"""The sequence classifier, for keras-tuner."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.search import choose
from keras_ttrnn.search.settings import ResumableHyperModel, Settings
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


class ClassifierHyperModel(ResumableHyperModel):
    """The model and recipe of `keras-ttrnn compare`. Its objective is `val_accuracy`.

    Args:
        data: An `.npz` file, "tfds:NAME", or None for the handwritten digits.
        cell, units, reading, epochs, batch_size, learning_rate, seed: As that command's flags.
            One that is left out is that of the search that `search.run` resumes, or the default.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

    def __init__(
        self,
        data: Any = None,
        *,
        cell: str | None = None,
        units: int | None = None,
        reading: str | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        seed: int | None = None,
        **space: Any,
    ) -> None:
        self._load = functools.lru_cache(1)(
            functools.partial(load_dataset, None if data is None else str(data))
        )
        sizes = {"cell": cell, "units": units, "reading": reading}
        recipe = {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
        super().__init__({**sizes, **recipe, "seed": seed}, space)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        defaults = dataclasses.asdict(Architecture()) | dataclasses.asdict(Recipe())
        settings = defaults | stored | given
        sizes = {name: settings[name] for name in ("cell", "units", "reading")}
        if sizes["cell"] not in LAYERS or sizes["reading"] not in READINGS:
            raise ValueError(
                f"`cell` must be one of {tuple(LAYERS)}, and `reading` one of {READINGS}. "
                f"Received: cell={sizes['cell']!r}, reading={sizes['reading']!r}"
            )
        recipe = Recipe(
            **{field.name: settings[field.name] for field in dataclasses.fields(Recipe)}
        )
        self.data = self._load(recipe.seed)
        if not stored:
            recipe = dataclasses.replace(recipe, epochs=recipe.epochs_for(self.data))
        self._architecture, self._recipe = Architecture(**sizes), recipe
        digest = hashlib.sha256(self.data.train.x.data)
        digest.update(self.data.train.y.data)
        return {**sizes, **dataclasses.asdict(recipe), "data": digest.hexdigest()[:12]}

    def build(self, hp: Any) -> Any:
        base, classes = self._architecture, len(self.data.classes)

        def head_params(sizes: dict[str, Any]) -> int:
            return head_design(Design(**sizes)).parameters(Matrices(base.units, classes, classes))

        _, features = sequence_shape(self.data, base.reading)
        sizes = choose(
            hp, LAYERS[base.cell], base.units, features, other_params=head_params, **self.space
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
