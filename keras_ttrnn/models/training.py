"""What all training by epochs shares: the optimizer, the best epoch, and a folder to resume from.

The loop itself is Keras's `fit`. An application brings its batches, its loss and its validation.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from keras_ttrnn import files, progress
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.checkpoint import Checkpoint, Epoch, Values

CHECKPOINT = "checkpoint.npz"


class DivergedError(ValueError):
    """The loss is not finite. The model is left at its best epoch before that."""


def adam(
    rate: float,
    decay_steps: int | None,
    warm_up_steps: int = 0,
    max_gradient_norm: float = 1.0,
    weight_decay: float | None = None,
) -> keras.optimizers.Optimizer:
    """Return Adam with clipped gradients.

    Args:
        decay_steps: When the rate reaches zero, along a cosine. None keeps it constant.
        warm_up_steps: In which it first rises. They are at most a tenth of `decay_steps`.
    """
    schedule = rate
    if decay_steps is not None:
        warm_up = min(warm_up_steps, decay_steps // 10)
        schedule = keras.optimizers.schedules.CosineDecay(
            rate / (warm_up + 1),
            max(1, decay_steps - warm_up),
            warmup_target=rate if warm_up else None,
            warmup_steps=warm_up,
        )
    return keras.optimizers.Adam(
        schedule, weight_decay=weight_decay, global_clipnorm=max_gradient_norm
    )


def fit_steps(
    model: keras.Model,
    batches: Any,
    steps: int,
    epoch_steps: int,
    callbacks: Sequence[keras.callbacks.Callback],
    start: int = 0,
) -> keras.callbacks.History:
    """Train from step `start`, where `batches` begins, to `steps`. The last epoch may be short."""
    steps_done = itertools.count(start + 1)  # JAX detaches the optimizer's count in `fit`.

    def stop_at_the_last_step(batch: int, logs: Epoch) -> None:
        if next(steps_done) >= steps:
            model.stop_training = True

    return model.fit(
        batches,
        steps_per_epoch=epoch_steps,
        initial_epoch=start // epoch_steps,
        epochs=math.ceil(steps / epoch_steps),
        callbacks=[keras.callbacks.LambdaCallback(on_batch_end=stop_at_the_last_step), *callbacks],
        shuffle=False,
        verbose=0,
    )


class KeepBest(keras.callbacks.Callback):
    """Records each epoch's figures, and leaves the model at the best epoch.

    Args:
        merit: Is highest for the best epoch. Of equals, the last is kept.
        finite: The figures that show, by NaN or infinity, that training has diverged.
    """

    def __init__(
        self, model: keras.Model, merit: Callable[[Epoch], Any], finite: Sequence[str]
    ) -> None:
        super().__init__()
        self.set_model(model)
        self._merit, self._finite = merit, finite
        self.history: list[Epoch] = []
        self.best_weights: list[Values] = model.get_weights()

    @property
    def best(self) -> Epoch:
        return max(reversed(self.history), key=self._merit)

    def record(self, figures: Epoch) -> None:
        """Add the model as it stands to the history."""
        self.history.append(figures)
        if self.best is figures:
            self.best_weights = self.model.get_weights()

    def on_epoch_end(self, epoch: int, logs: Epoch) -> None:
        if not all(math.isfinite(logs[name]) for name in self._finite):
            self.on_train_end()
            raise DivergedError(f"The {self.model.name} model diverged. Lower the learning rate.")
        self.record(dict(logs))

    def on_train_end(self, logs: Epoch | None = None) -> None:
        self.model.set_weights(self.best_weights)


class Run(KeepBest):
    """Training in a folder, with a checkpoint after each epoch. It goes on from the one there.

    Args:
        model: Compiled, and with its optimizer built.
        result: The file that the trained model is for. The checkpoint lies beside it.
        settings: All that decides the run, as plain JSON. A checkpoint of others is refused.
        save_best: Called whenever there is a new best epoch.
    """

    def __init__(
        self,
        model: keras.Model,
        merit: Callable[[Epoch], Any],
        finite: Sequence[str],
        result: Path,
        settings: dict[str, Any],
        save_best: Callable[["Run"], None] = lambda run: None,
    ) -> None:
        super().__init__(model, merit, finite)
        self._path, self._settings = result.with_name(CHECKPOINT), settings
        self._save_best = save_best
        if (stored := stored_checkpoint(result)) is not None:
            files.refuse_changed(result.parent, stored.run, settings)
            stored.restore(model)
            self.history, self.best_weights = stored.history, stored.best_weights
            save_best(self)  # The kill may have come between the two files.

    def record(self, figures: Epoch) -> None:
        super().record({"step": int(self.model.optimizer.iterations.numpy()), **figures})
        Checkpoint.of(self.model, self._settings, self.history, self.best_weights).save(self._path)
        if self.best is self.history[-1]:
            self._save_best(self)

    def fit(
        self,
        batches_from: Callable[[int], Any],
        steps: int,
        epoch_steps: int,
        callbacks: Sequence[keras.callbacks.Callback],
        *,
        title: str,
        note: str,
        patience: int | None = None,
    ) -> None:
        """Train to `steps`, or until `patience` epochs bring no better model.

        Args:
            batches_from: Returns the batches from a step on.
            callbacks: They add the figures of validation to each epoch's logs.
            title, note: For the progress bar. The note is formatted with each epoch's figures.
        """

        def has_stalled() -> bool:
            if patience is None or not self.history:
                return False
            return len(self.history) - self.history.index(self.best) > patience

        def end_epoch(epoch: int, logs: Epoch) -> None:
            self.model.stop_training = has_stalled()
            bar.note(note.format(epoch=len(self.history), **self.history[-1]))

        start = self.history[-1]["step"] if self.history else 0
        if start >= steps or has_stalled():
            self.on_train_end()
            return
        with progress.bar(title, steps, start) as bar:
            watch = keras.callbacks.LambdaCallback(
                on_batch_end=lambda batch, logs: bar.advance(), on_epoch_end=end_epoch
            )
            callbacks = [*callbacks, self, watch]
            try:
                fit_steps(self.model, batches_from(start), steps, epoch_steps, callbacks, start)
            except DivergedError:
                advice = "Lower the learning rate, in another folder."  # This one would refuse it.
                raise DivergedError(f"Training diverged. {advice}") from None


def stored_checkpoint(result: Path) -> Checkpoint | None:
    """Return the checkpoint beside `result`. Without one, that file is not ours to overwrite."""
    files.prepare_folder(result.parent)
    if (path := result.with_name(CHECKPOINT)).exists():
        return Checkpoint.load(path)
    if result.exists():
        raise ValueError(f"Training would overwrite {str(result)!r}. Use another folder.")
    return None
