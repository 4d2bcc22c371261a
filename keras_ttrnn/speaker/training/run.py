"""A training run in a folder: it keeps the best encoder, and resumes after a kill."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras, trainable_parameters
from keras_ttrnn.models.checkpoint import Checkpoint
from keras_ttrnn.models.rebuilding import Rebuilder
from keras_ttrnn.output import files, progress
from keras_ttrnn.speaker.evaluation.validation import Validation
from keras_ttrnn.speaker.model.encoder import mel_input
from keras_ttrnn.speaker.training import fitting
from keras_ttrnn.speaker.training.fitting import Data
from keras_ttrnn.speaker.training.recipes import Recipe

ENCODER = "encoder.keras"
CHECKPOINT = "checkpoint.npz"
# The settings that a user can choose. The rest of a recipe is tuned, and changes between releases.
CHOICES = (
    *("name", "cell", "is_dense", "units", "cores", "rank", "layout"),
    *("steps", "speakers", "utterances", "learning_rate", "epoch_steps", "seed"),
)


@dataclass(frozen=True)
class Outcome:
    """The trainable parameters, a row for each epoch, and the row of the saved encoder."""

    params: int
    history: list[dict[str, Any]]
    best: dict[str, Any]


def as_started(recipe: Recipe, out: Path, given: Collection[str] = CHOICES) -> Recipe:
    """Return the recipe of the run in `out`, if there is one. Refuse to change what is `given`."""
    stored = _stored_checkpoint(out)
    if stored is None:
        return recipe
    started = Recipe.from_settings(stored.run)
    then = {name: value for name, value in started.settings().items() if name in given}
    files.refuse_changed(out, then, recipe.settings())
    return started


def train(data: Data, recipe: Recipe, out: Path, patience: int | None = None) -> Outcome:
    """Train to the recipe's last step, or until `patience` epochs bring no better encoder."""
    recipe, stored = as_started(recipe, out), _stored_checkpoint(out)
    run = fitting.describe(data, recipe)
    if stored is not None:
        files.refuse_changed(out, {"teacher": None} | stored.run, {"teacher": None} | run)
    encoder = fitting.new_encoder(data, recipe)
    fitting.compile_encoder(encoder, data, recipe)
    keeper = _Keeper(out, run, patience)
    keeper.set_model(encoder)
    if stored is not None:
        keeper.restore(stored)
    start = keeper.history[-1]["step"] if keeper.history else 0
    with progress.bar("training", recipe.steps, start) as keeper.bar:
        if recipe.steps == 0 and not keeper.history:
            logs: dict[str, Any] = {"loss": None}
            validation = Validation(data.validation)
            validation.set_model(encoder)
            for callback in (validation, keeper):
                callback.on_epoch_end(0, logs)
        elif start < recipe.steps and not keeper.has_stalled():
            fitting.fit(encoder, data, recipe, [keeper], start)
    return Outcome(trainable_parameters(encoder), keeper.history, keeper.best())


class _Keeper(keras.callbacks.Callback):
    """Writes a checkpoint after each epoch, and the encoder whenever it is the best so far."""

    bar: progress.Bar

    def __init__(self, out: Path, run: dict[str, Any], patience: int | None) -> None:
        super().__init__()
        self._out, self._run, self._patience = out, run, patience
        self.history: list[dict[str, Any]] = []

    def best(self) -> dict[str, Any]:
        latest_first = self.history[::-1]
        return min(latest_first, key=lambda row: (row["val_eer"], row["val_pair_eer"]))

    def has_stalled(self) -> bool:
        if self._patience is None or not self.history:
            return False
        return len(self.history) - self.history.index(self.best()) > self._patience

    def restore(self, checkpoint: Checkpoint) -> None:
        self.history, self._best_weights = checkpoint.history, checkpoint.best_weights
        checkpoint.restore(self.model)
        self._save_best()  # The kill may have come between the two files.

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.bar.advance()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        if math.isnan(logs["val_eer"]):
            raise ValueError("Training diverged. Lower the learning rate, in another folder.")
        row = {
            "step": int(self.model.optimizer.iterations.numpy()),
            **{name: logs[name] for name in ("loss", "val_eer", "val_pair_eer")},
            "threshold": mel_input(self.model).threshold,
        }
        self.history.append(row)
        if self.best() is row:
            self._best_weights = self.model.get_weights()
        checkpoint = Checkpoint.of(self.model, self._run, self.history, self._best_weights)
        checkpoint.save(self._out / CHECKPOINT)
        if self.best() is row:
            self._save_best()
        self.model.stop_training = self.has_stalled()
        self.bar.note(f"step {row['step']:,}, val_eer {row['val_eer']:.2%}")

    def _save_best(self) -> None:
        copy = Rebuilder().rebuild(self.model)  # It has no optimizer.
        copy.set_weights(self._best_weights)
        mel_input(copy).threshold = self.best()["threshold"]
        with files.replacing(self._out / ENCODER) as draft:
            copy.save(str(draft))


def _stored_checkpoint(out: Path) -> Checkpoint | None:
    files.prepare_folder(out)
    if not (out / CHECKPOINT).exists():
        if (out / ENCODER).exists():
            raise ValueError(
                f"Training would overwrite {str(out / ENCODER)!r}. Use another folder."
            )
        return None
    return Checkpoint.load(out / CHECKPOINT)
