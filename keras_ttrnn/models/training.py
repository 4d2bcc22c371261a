"""What all training by epochs shares: the optimizer, the best epoch and the checkpoint.

The loop itself is Keras's `fit`. An application brings its batches, its loss and its validation.
"""

import itertools
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import files, progress
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework, keras

Epoch = dict[str, Any]  # Its figures, by name.

CHECKPOINT = "checkpoint.npz"
FORMAT_VERSION = 1

_ARRAYS = ("weights", "optimizer", "best_weights")

Batch = tuple[NDArray[Any], ...]
Shape = tuple[int | None, ...]


@dataclass(frozen=True)
class Checkpoint:
    """Training as it stood after an epoch. The batches follow from the seed and the step.

    Attributes:
        run: The recipe and a digest of the data, as plain JSON.
        history: For each epoch so far: `step`, `loss` and the figures of validation.
    """

    run: dict[str, Any]
    history: list[Epoch]
    weights: list[np.ndarray]
    optimizer: list[np.ndarray]
    best_weights: list[np.ndarray]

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
            version, run, history = state["format_version"], state["run"], state["history"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{str(path)!r} is not a checkpoint, or is damaged.") from None
        if version > FORMAT_VERSION:
            raise ValueError(f"{str(path)!r} is of a later format. Upgrade keras-ttrnn to read it.")
        return cls(run, history, *lists)


def save_arrays(path: Path, arrays: list[np.ndarray]) -> None:
    """Write a checkpoint of work that has no epochs."""
    Checkpoint({}, [], arrays, [], []).save(path)


def load_arrays(path: Path) -> list[np.ndarray]:
    return Checkpoint.load(path).weights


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
        warm_up_steps: The steps in which the rate first rises: at most a tenth of `decay_steps`.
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
    batches: Iterable[object],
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

    _advice = "Lower the learning rate."

    def __init__(
        self, model: keras.Model, merit: Callable[[Epoch], Any], finite: Sequence[str]
    ) -> None:
        super().__init__()
        self.set_model(model)
        self._merit, self._finite = merit, finite
        self.history: list[Epoch] = []
        self.best_weights: list[np.ndarray] = model.get_weights()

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
            raise DivergedError(f"The {self.model.name} model diverged. {self._advice}")
        self.record(dict(logs))

    def on_train_end(self, logs: Epoch | None = None) -> None:
        self.model.set_weights(self.best_weights)


class TrainingRun(KeepBest):
    """Training in a folder, with a checkpoint after each epoch. It resumes from the one there.

    Args:
        model: Compiled, and with its optimizer built.
        result: The file that the trained model is for. The checkpoint lies beside it.
        settings: All that decides the run, as plain JSON. They must be the checkpoint's.
        save_best: Called whenever there is a new best epoch.
    """

    _advice = "Lower the learning rate, in another folder."  # This one would refuse it.

    def __init__(
        self,
        model: keras.Model,
        merit: Callable[[Epoch], Any],
        finite: Sequence[str],
        result: Path,
        settings: dict[str, Any],
        save_best: Callable[["TrainingRun"], None] = lambda run: None,
    ) -> None:
        super().__init__(model, merit, finite)
        self._path, self._settings = result.with_name(CHECKPOINT), settings
        self._save_best = save_best
        if (stored := stored_checkpoint(result)) is not None:
            files.refuse_changed(result.parent, stored.run, settings)
            model.set_weights(stored.weights)
            for variable, value in zip(model.optimizer.variables, stored.optimizer, strict=True):
                variable.assign(value)
            self.history, self.best_weights = stored.history, stored.best_weights
            save_best(self)  # The process may have been killed between the two files.

    def record(self, figures: Epoch) -> None:
        super().record({"step": int(self.model.optimizer.iterations.numpy()), **figures})
        optimizer = [np.array(variable.numpy()) for variable in self.model.optimizer.variables]
        arrays = self.model.get_weights(), optimizer, self.best_weights
        Checkpoint(self._settings, self.history, *arrays).save(self._path)
        if self.best is self.history[-1]:
            self._save_best(self)

    def fit(
        self,
        batches_from: Callable[[int], Iterable[object]],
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
            batches, callbacks = batches_from(start), [*callbacks, self, watch]
            fit_steps(self.model, batches, steps, epoch_steps, callbacks, start)


def stored_checkpoint(result: Path) -> Checkpoint | None:
    """Return the checkpoint beside `result`. Without one, that file is not ours to overwrite."""
    files.prepare_folder(result.parent)
    if (path := result.with_name(CHECKPOINT)).exists():
        return Checkpoint.load(path)
    if result.exists():
        raise ValueError(f"Training would overwrite {str(result)!r}. Use another folder.")
    return None


def dataset(make_batch: Callable[[int], Batch], count: int, shapes: Sequence[Shape]) -> object:
    """Return what `fit` takes as `x` or `validation_data`. Give it `shuffle=False`.

    Args:
        make_batch: Takes a batch's number, below `count`. Keras may ask for one more than once.
        shapes: Of a batch's arrays, with None for a size that varies.
    """
    if BACKEND != "tensorflow":
        return _PyDataset(make_batch, count)
    # Keras would read a `PyDataset` through `from_generator`, which adds milliseconds to each step.
    tf, dtypes = framework, [array.dtype for array in make_batch(0)]

    def batch(number: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(tf.ensure_shape, tf.numpy_function(make_batch, [number], dtypes), shapes))

    options = tf.data.Options()
    options.autotune.enabled = False  # Each epoch's end would wait for its thread to wake.
    batches = tf.data.Dataset.range(count).map(tf.autograph.experimental.do_not_convert(batch))
    return batches.with_options(options)


def padded_length(steps: int) -> int:
    """Return the length for a batch whose longest sequence has `steps`.

    JAX compiles the training step for each shape. So it gets only 16, 24, 32, 48, 64 and so on.
    """
    if BACKEND != "jax":
        return steps
    unit = 2 ** (steps.bit_length() - 2) if steps > 16 else 16
    return steps + -steps % unit


class _PyDataset(keras.utils.Sequence):  # The name that `PyDataset` has in both versions of Keras.
    def __init__(self, make_batch: Callable[[int], Batch], count: int) -> None:
        super().__init__()
        self._make_batch, self._count = make_batch, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> Batch:
        return self._make_batch(number)
