"""A training run in a folder: it keeps the best encoder, and resumes after a kill."""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.layers.backend.compat import trainable_parameters
from keras_ttrnn.models.checkpoint import Epoch
from keras_ttrnn.models.rebuilding import Rebuilder
from keras_ttrnn.models.training import Run, stored_checkpoint
from keras_ttrnn.speaker.evaluation.validation import Validation
from keras_ttrnn.speaker.model.encoder import mel_input
from keras_ttrnn.speaker.training import fitting
from keras_ttrnn.speaker.training.fitting import Data
from keras_ttrnn.speaker.training.recipes import Recipe

ENCODER = "encoder.keras"
# The settings that a user can choose. The rest of a recipe is tuned, and changes between releases.
CHOICES = (
    *("name", "cell", "is_dense", "units", "cores", "rank", "layout"),
    *("steps", "speakers", "utterances", "learning_rate", "epoch_steps", "seed"),
)


@dataclass(frozen=True)
class Outcome:
    """The trainable parameters, a row for each epoch, and the row of the saved encoder."""

    params: int
    history: list[Epoch]
    best: Epoch


def as_started(recipe: Recipe, out: Path, given: Collection[str] = CHOICES) -> Recipe:
    """Return the recipe of the run in `out`, if there is one. Refuse to change what is `given`."""
    stored = stored_checkpoint(out / ENCODER)
    if stored is None:
        return recipe
    started = Recipe.from_settings(stored.run)
    then = {name: value for name, value in started.settings().items() if name in given}
    files.refuse_changed(out, then, recipe.settings())
    return started


def train(data: Data, recipe: Recipe, out: Path, patience: int | None = None) -> Outcome:
    """Train to the recipe's last step, or until `patience` epochs bring no better encoder."""
    recipe, path = as_started(recipe, out), out / ENCODER
    settings = fitting.describe(data, recipe)
    if (stored := stored_checkpoint(path)) is not None:
        # A run that had no teacher does not say so, and must not gain one.
        files.refuse_changed(out, {"teacher": None} | stored.run, settings)
    encoder = fitting.new_encoder(data, recipe)
    fitting.compile_encoder(encoder, data, recipe)
    run = Run(encoder, _merit, ["val_eer"], path, settings, functools.partial(_save_best, path))
    validation = _ValidationWithThreshold(data.validation)
    if recipe.steps == 0 and not run.history:
        untrained: Epoch = {"loss": None}
        validation.set_model(encoder)
        validation.on_epoch_end(0, untrained)
        run.on_epoch_end(0, untrained)
    run.fit(
        functools.partial(data.batches, recipe),
        recipe.steps,
        recipe.epoch_steps,
        [validation],
        title="training",
        note="step {step:,}, val_eer {val_eer:.2%}",
        patience=patience,
    )
    return Outcome(trainable_parameters(encoder), run.history, run.best)


class _ValidationWithThreshold(Validation):
    """The threshold is no weight, so the history has to keep that of the best epoch."""

    def on_epoch_end(self, epoch: int, logs: Epoch) -> None:
        super().on_epoch_end(epoch, logs)
        logs["threshold"] = mel_input(self.model).threshold


def _merit(epoch: Epoch) -> tuple[float, float]:
    return -epoch["val_eer"], -epoch["val_pair_eer"]


def _save_best(path: Path, run: Run) -> None:
    copy = Rebuilder().rebuild(run.model)  # It has no optimizer.
    copy.set_weights(run.best_weights)
    mel_input(copy).threshold = run.best["threshold"]
    with files.replacing(path) as draft:
        copy.save(str(draft))
