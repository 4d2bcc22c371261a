"""The speaker encoder, for keras-tuner."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.kinds import GATED_LAYERS
from keras_ttrnn.search import choose
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.speaker.data.corpus import warn_of_skipped
from keras_ttrnn.speaker.data.sources import Source
from keras_ttrnn.speaker.model.architecture import Architecture
from keras_ttrnn.speaker.model.encoder import projection_design
from keras_ttrnn.speaker.training import fitting
from keras_ttrnn.speaker.training.recipes import Recipe
from keras_ttrnn.tt.designs import Matrices

_LOSS_PARAMS = 2


class EncoderHyperModel(kt.HyperModel):
    """The default model and recipe of `keras-ttrnn speaker train`.

    Its objective is `keras_tuner.Objective("val_eer", "min")`.

    Args:
        source, validation: The speakers, in any form that `ge2e_batches` takes. Without
            `validation`, a tenth of them are held out.
        cell, units, steps, epoch_steps, seed: As that command's flags.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

    def __init__(
        self,
        source: Source,
        validation: Source | None = None,
        *,
        cell: str = Architecture.cell,
        units: int = Architecture.units,
        steps: int = Recipe.steps,
        epoch_steps: int = Recipe.epoch_steps,
        seed: int = Recipe.seed,
        **space: Any,
    ) -> None:
        super().__init__()
        if cell not in GATED_LAYERS:
            raise ValueError(
                f"`cell` must be one of {tuple(GATED_LAYERS)}. Received: cell={cell!r}"
            )
        self._recipe = Recipe(
            Architecture(cell=cell, units=units, projection_rank=None, aligns_factors=False),
            steps=arguments.integer("steps", steps),
            epoch_steps=arguments.integer("epoch_steps", epoch_steps),
            seed=seed,
        )
        self._data, self._space = fitting.Data.load(source, validation, self._recipe), space
        for corpus in (self._data.train, self._data.validation):
            warn_of_skipped(corpus)
        self.settings = fitting.describe(self._data, self._recipe)

    def build(self, hp: Any) -> Any:
        base = self._recipe.architecture
        projection = Matrices(base.units, base.embedding, base.embedding)

        def other_params(sizes: dict[str, Any]) -> int:
            design = projection_design(dataclasses.replace(base, **sizes))
            return design.parameters(projection) + 2 * base.units + _LOSS_PARAMS  # With statistics.

        inputs = base.stack * base.features.bands
        sizes = choose(
            hp,
            GATED_LAYERS[base.cell],
            base.units,
            inputs,
            other_params=other_params,
            **self._space,
        )
        architecture = dataclasses.replace(base, **sizes)
        return fitting.new_encoder(
            self._data, dataclasses.replace(self._recipe, architecture=architecture)
        )

    def fit(
        self,
        hp: Any,
        model: Any,
        callbacks: Sequence[Any] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: Any = 0,
    ) -> Any:
        recipe = self._recipe
        if epochs is not None:  # Hyperband gives a share of them.
            steps = max(1, epochs - initial_epoch) * recipe.epoch_steps
            recipe = dataclasses.replace(recipe, steps=steps, seed=recipe.seed + initial_epoch)
        fitting.compile_encoder(model, recipe)
        return fitting.fit(model, self._data, recipe, callbacks)
