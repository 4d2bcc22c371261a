"""The speaker encoder, for keras-tuner."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from keras_ttrnn.layers import GATED_LAYERS, arguments
from keras_ttrnn.layers.backend.compat import keras, tensorflow
from keras_ttrnn.maths.tt.designs import Matrices
from keras_ttrnn.models.training import fit_steps
from keras_ttrnn.search import choose
from keras_ttrnn.search.resuming import ResumableHyperModel, Settings
from keras_ttrnn.speaker import training
from keras_ttrnn.speaker.corpus import Source, warn_of_skipped
from keras_ttrnn.speaker.encoder import projection_design
from keras_ttrnn.speaker.evaluation import Validation
from keras_ttrnn.speaker.training import RECIPES, EncoderRecipe

if TYPE_CHECKING:
    import keras_tuner as kt

_LOSS_PARAMS = 2


class EncoderHyperModel(ResumableHyperModel):
    """The default model and recipe of `keras-ttrnn speaker train`.

    Its objective is `keras_tuner.Objective("val_eer", "min")`.

    Args:
        source, validation: The speakers, in any form that `ge2e_batches` takes. Without
            `validation`, a tenth of them are held out.
        cell, units, steps, epoch_steps, seed: As that command's flags. One that is left out is that
            of the search that `search.run` resumes, or the default.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

    def __init__(
        self,
        source: Source,
        validation: Source | None = None,
        *,
        cell: str | None = None,
        units: int | None = None,
        steps: int | None = None,
        epoch_steps: int | None = None,
        seed: int | None = None,
        **space: Any,
    ) -> None:
        tensorflow("`EncoderHyperModel`")
        self._load = functools.lru_cache(1)(functools.partial(_load, source, validation))
        lengths = {"steps": steps, "epoch_steps": epoch_steps}
        lengths = {name: arguments.integer(name, n) for name, n in lengths.items() if n is not None}
        super().__init__({"cell": cell, "units": units, "seed": seed, **lengths}, space)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        default = RECIPES["best"].changed(projection_rank=None, aligns_factors=False)
        self._recipe = (EncoderRecipe.from_settings(stored) if stored else default).changed(**given)
        if (cell := self._recipe.cell) not in GATED_LAYERS:
            raise ValueError(f"`cell` must be one of {tuple(GATED_LAYERS)}. Received: {cell!r}")
        self._data = self._load(self._recipe)
        return training.describe(self._data, self._recipe)

    def build(self, hp: "kt.HyperParameters") -> keras.Model:
        base = self._recipe
        projection = Matrices(base.units, base.embedding, base.embedding)

        def other_params(sizes: Mapping[str, object]) -> int:
            design = projection_design(base.changed(**sizes))
            return design.parameters(projection) + 2 * base.units + _LOSS_PARAMS  # With statistics.

        layer, inputs = GATED_LAYERS[base.cell], base.stack * base.features.bands
        sizes = choose(hp, layer, base.units, inputs, other_params=other_params, **self.space)
        return training.new_encoder(self._data, base.changed(**sizes))

    def fit(
        self,
        hp: "kt.HyperParameters",
        model: keras.Model,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: int | str = 0,
    ) -> keras.callbacks.History:
        recipe = self._recipe
        if epochs is not None:  # Hyperband gives a share of them.
            steps = max(1, epochs - initial_epoch) * recipe.epoch_steps
            recipe = dataclasses.replace(recipe, steps=steps, seed=recipe.seed + initial_epoch)
        training.compile_encoder(model, self._data, recipe)
        callbacks = [Validation(self._data.validation), *callbacks]
        batches = self._data.batches(recipe)
        return fit_steps(model, batches, recipe.steps, recipe.epoch_steps, callbacks)


def _load(source: Source, validation: Source | None, recipe: EncoderRecipe) -> training.SpeakerData:
    data = training.SpeakerData.load(source, validation, recipe)
    for corpus in (data.train, data.validation):
        warn_of_skipped(corpus)
    return data
