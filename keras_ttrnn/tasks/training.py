"""Train a task's model, dense or TT: the recipe, the batches, and the copies of the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Sequences, Split, Values, batches
from keras_ttrnn.data.metrics import class_weights
from keras_ttrnn.layers import LAYERS, arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.training import Batch, KeepBest, Shape, adam, dataset, padded_length
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.layers import Bounds, CausalBlock, FillGaps, Standardise
from keras_ttrnn.tasks.sounds import FewClips, Piece, Sounds, steps_of

_MAX_SHIFT = 0.1  # Of a sequence's length.
_IN_TRAINING, _IN_VALIDATION = 4, 16  # Examples in a row.
_EXAMPLES_A_STRETCH = 8  # Training gets one stretch with no word for every so many examples.
_STRENGTH = 0.3  # Of `Sounds.varied`. Many recordings need only mild changes.
_DRAWN_IN_TRAINING, _DRAWN_IN_VALIDATION = 2560, 256  # From few clips, in an epoch.

_AUGMENTED_DECAY = 0.05
_AUGMENTED_LENGTH = 2.5


@dataclass(frozen=True)
class Recipe:
    """Adam with a cosine decay and clipped gradients.

    Attributes:
        epochs: None for about 150,000 examples in all, within 3 to 30 epochs.
        augment: For a class of each example: shift and vary the examples, and decay the weights.
            The default epochs are then 2.5 times as many.
    """

    epochs: int | None = None
    batch_size: int = 64
    learning_rate: float = 0.01
    seed: int = 0
    augment: bool = False
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        if self.epochs is not None:
            arguments.integer("epochs", self.epochs, 2**31)
        arguments.integer("batch_size", self.batch_size, 2**31)
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"`learning_rate` must be above 0. Received: {self.learning_rate!r}")

    def epochs_for(self, data: Dataset) -> int:
        default = min(max(round(150_000 / epoch_size(data)), 3), 30)
        return self.epochs or round(default * (_AUGMENTED_LENGTH if self.augment else 1))

    def batches_for(self, data: Dataset) -> int:
        return self.epochs_for(data) * math.ceil(epoch_size(data) / self.batch_size)


@dataclass(frozen=True)
class Candidate(Architecture, Recipe):
    """All that decides one trained model, given the data."""

    def __post_init__(self) -> None:
        Architecture.__post_init__(self)
        Recipe.__post_init__(self)


def train(
    model: keras.Model,
    data: Dataset,
    recipe: Recipe,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    steps_at_once: int = 16,
) -> list[float]:
    """Fit `model`, leave it at its best epoch, and return each epoch's validation score.

    A forecast has an epoch 0 too: untrained, it gives the last value, which may stay the best.

    Args:
        steps_at_once: Keras's `steps_per_execution`. For a small model, a return to Python costs
            half a step.
    """
    task, batches = task_of(data.schema), recipe.batches_for(data)
    given, is_stream, target = model, data.schema.is_stream, data.schema.target
    model = on_our_loop(at_every_step(model) if is_stream else model)
    decay = recipe.weight_decay or (_AUGMENTED_DECAY if recipe.augment else None)
    metrics = [keras.metrics.MeanMetricWrapper(task.logged_score, name=task.metric.name)]
    model.compile(
        adam(recipe.learning_rate, batches, weight_decay=decay),
        task.loss(data),
        **{"weighted_metrics" if is_stream or target.is_balanced else "metrics": metrics},
        steps_per_execution=steps_at_once,
    )
    training, validation = batchers(data, stride_of(model), recipe.augment)
    reshuffle = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: training.shuffle())
    if isinstance(joiner := training, Joiner):
        # On JAX, `predict_on_batch` fails in a model that is compiled with `steps_per_execution`.
        answer = keras.Model(model.inputs[0], model.outputs[0]).predict_on_batch
        review = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: joiner.review(answer))
        callbacks = [review, *callbacks]
    key = f"val_{task.metric.name}"
    sign = 0 if data.schema.has_few_clips else task.metric.sign  # As in `Task.kept_score`.
    best = KeepBest(model, lambda epoch: sign * epoch[key], finite=("loss", key))
    if (untrained := task.untrained_score(data)) is not None:
        best.record({key: untrained})
    model.fit(
        training.dataset(recipe.batch_size, recipe.seed),
        epochs=recipe.epochs_for(data),
        validation_data=validation.dataset(recipe.batch_size, recipe.seed),
        callbacks=[best, reshuffle, *callbacks],
        shuffle=False,
        verbose=0,
    )
    if is_stream:
        given.set_weights(model.get_weights())
    return [float(epoch[key]) for epoch in best.history]


def accuracy(model: keras.Model, split: Split, batch_size: int) -> float:
    return float(np.mean(model.predict(split.x, batch_size, verbose=0).argmax(1) == split.y))


def on_our_loop(model: keras.Model) -> keras.Model:
    """Return a model with the same variables, in which a dense recurrent layer runs in C too."""
    kinds = {kind.twin: kind for kind in LAYERS.values()}

    def borrowed(layer: keras.layers.Layer) -> keras.layers.Layer:
        if type(layer) not in kinds:
            return layer
        ours = kinds[type(layer)](**layer.get_config(), cores=1)
        ours.cell.borrow(layer.cell)
        return ours

    is_dense = any(type(layer) in kinds for layer in model.layers)
    return keras.models.clone_model(model, clone_function=borrowed) if is_dense else model


def has_every_step(model: keras.Model) -> bool:
    """Whether it is still the plain stack that was trained, and no user has built on it."""
    return isinstance(model, keras.Sequential) and isinstance(model.layers[0], DataDescription)


def at_every_step(model: keras.Model) -> keras.Model:
    """Return a copy of a classifier that answers after each step. It takes no gap or padding."""

    def copy(layer: keras.layers.Layer) -> keras.layers.Layer:
        config = layer.get_config()
        config |= {"return_sequences": True} if isinstance(layer, keras.layers.RNN) else {}
        config |= {"masks": False} if isinstance(layer, Standardise) else {}
        return type(layer).from_config(config)

    idle = keras.layers.InputLayer | keras.layers.Reshape | DataDescription | FillGaps
    layers = [copy(layer) for layer in model.layers if not isinstance(layer, idle)]
    made = keras.Sequential([keras.Input((None, math.prod(model.input_shape[2:]))), *layers])
    made.set_weights(model.get_weights())
    return made


def stride_of(model: keras.Model) -> int:
    """Return the frames for each of the recurrent layer's steps."""
    return math.prod(layer.stride for layer in model.layers if isinstance(layer, CausalBlock))


def calibrated(model: keras.Model, data: Dataset) -> keras.Model:
    """Return a model on the same weights, whose bounds hold their share of validation's targets.

    This is split conformal prediction.
    """
    target, last, x, y = data.schema.target, model.layers[-1], data.validation.x, data.validation.y
    if target.interval is None:
        return model
    unbounded = keras.Model(model.inputs[0], last.input)
    # `predict_on_batch` would trace it for this one use, and TensorFlow warns of repeated tracing.
    outputs = np.concatenate([ops.convert_to_numpy(unbounded(x[part])) for part in batches(x)])
    units = outputs[..., -1:] if outputs.shape[-1] > target.width else 1
    errors = (np.abs(outputs[..., : target.width] - y) / units).reshape(-1, target.width)
    # One place further than the plain quantile, for the new example that could be the worst.
    margins = np.sort(errors, axis=0)[math.ceil(round((len(errors) + 1) * target.interval, 6)) - 1]
    return keras.models.clone_model(
        model, clone_function=lambda layer: Bounds(margins) if layer is last else layer
    )


class Batcher(ABC):
    """Makes the arrays of a batch from the numbers of some of its `count` examples."""

    count: int
    shapes: tuple[Shape, ...]

    @abstractmethod
    def __call__(self, chosen: Values) -> Batch: ...

    def dataset(self, size: int, seed: int) -> object:
        """Return the batches in a random order, for `fit`. Few are ever in memory."""
        self._size, self._generator = size, np.random.default_rng(seed)
        self.shuffle()
        return dataset(self.batch, math.ceil(self.count / size), self.shapes)

    def shuffle(self) -> None:
        self._order = self._generator.permutation(self.count)

    def batch(self, number: int) -> Batch:
        return self(self._order[number * self._size : (number + 1) * self._size])


def batchers(data: Dataset, stride: int, augment: bool) -> tuple[Batcher, Batcher]:
    """Return those of training and of validation."""
    target, x, classes = data.schema.target, data.validation.x, len(data.schema.target.classes)
    if data.schema.has_few_clips:
        return _FewClipsJoiner(data, stride, True), _FewClipsJoiner(data, stride, False)
    weights = [
        class_weights(split.y, target) if target.is_balanced else None
        for split in (data.train, data.validation)
    ]
    if not data.schema.is_stream:
        mixed = classes if augment else 0
        return Taker(data.train, mixed, weights[0]), Taker(data.validation, 0, weights[1])
    # `_in_series` repeats some windows and drops others, which may be all of a rare class.
    is_alone = target.is_balanced and isinstance(x, Sequences) and x.steps
    in_a_row = 1 if is_alone else _IN_VALIDATION
    sounds = Sounds(data.schema, data.train, data.backgrounds[0]) if data.backgrounds else None
    return (
        Joiner(data.train, classes, stride, _IN_TRAINING, augment, sounds, weights[0]),
        Joiner(data.validation, classes, stride, in_a_row, weights=weights[1]),
    )


def epoch_size(data: Dataset) -> int:
    """Return the number of examples in an epoch of training."""
    return _DRAWN_IN_TRAINING if data.schema.has_few_clips else len(data.train.y)


class Taker(Batcher):
    """Gives examples one to a row. With a number of `mixed_classes`, they are `augmented`.

    With the `weights` of the classes, each batch has a third array: the weight of each target.
    """

    def __init__(self, split: Split, mixed_classes: int = 0, weights: Values | None = None) -> None:
        self._split, self._classes, self.count = split, mixed_classes, len(split.y)
        self._weights = weights
        y_shape = (mixed_classes,) if mixed_classes else split.y.shape[1:]
        self.shapes = (None, *split.x.shape[1:]), (None, *y_shape)
        if weights is not None:
            self.shapes += ((None, *split.y.shape[1:]),)

    def __call__(self, chosen: Values) -> Batch:
        x, y = self._split.x[chosen], self._split.y[chosen]
        if self._split.x.shape[1] is None and (extra := padded_length(x.shape[1]) - x.shape[1]):
            x = np.pad(x, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
        if self._classes:
            x, y = augmented(x, y, self._classes, np.random.default_rng(chosen))
        if self._weights is None:
            return x, y
        return (x, *weighed(y, self._weights)) if self._classes else (x, y, self._weights[y])


class Joiner(Batcher):
    """Joins examples end to end, so that a model learns to forget each by the end of the next.

    A batch has rows of frames, the shares of the classes at each step, and each step's weight. The
    loss counts an example's last step, and the second half of a stretch with no word. A row starts
    from a reset, so single examples are learnt too.

    Args:
        stride: The frames for each of the model's outputs.
        sounds: What is to be mixed in and put between, for a stream of sounds in training.
        weights: Of the classes, as `class_weights` gives them. Default: all 1.
    """

    _reviewed = 8  # Frames of negatives for each example of an epoch. That adds 5% to its time.

    def __init__(
        self,
        split: Split,
        classes: int,
        stride: int,
        in_a_row: int,
        augment: bool = False,
        sounds: Sounds | None = None,
        weights: Values | None = None,
    ) -> None:
        self._weights = np.ones(classes + 1, np.float32) if weights is None else weights
        self._split, self._classes, self._stride, self._in_a_row = split, classes, stride, in_a_row
        self._augment, self._sounds, self.count = augment, sounds, len(split.y)
        x_shape = None, None, math.prod(split.x.shape[2:])
        self.shapes = x_shape, (None, None, classes), (None, None)

    def review(self, answer: Callable[[Values], Values]) -> None:
        """Find the negatives that the model takes for words, and draw those more often."""
        if self._sounds:
            self._sounds.review(answer, self._reviewed * self.count)

    def __call__(self, chosen: Values) -> Batch:
        generator = np.random.default_rng(chosen)
        rows = math.ceil(len(chosen) / self._in_a_row)
        pieces = self._pieces(chosen, rows, generator)
        if self._sounds:
            rows = math.ceil(len(pieces) / (self._in_a_row + 1))
        order = generator.permutation(len(pieces)) if self._sounds else np.arange(len(pieces))
        longest = max(sum(len(pieces[i].frames) for i in order[row::rows]) for row in range(rows))
        if self._split.x.shape[1] is None or (self._sounds and self._augment):
            longest = padded_length(longest)
        steps, stride = max(longest // self._stride, 1), self._stride
        x = np.empty((rows, max(longest, stride), pieces[0].frames.shape[1]), np.float32)
        y, weights = np.zeros((rows, steps, self._classes), "f4"), np.zeros((rows, steps), "f4")
        for row in range(rows):
            end = 0
            for index in order[row::rows]:
                frames, shares, weight, taught_frames = pieces[index]
                x[row, end : end + len(frames)] = frames
                end += len(frames)
                last = max(end // stride, 1)
                taught = slice(last - max(taught_frames // stride, 1), last)
                y[row, taught] = shares
                weights[row, taught] = weight / (last - taught.start)
            x[row, end:] = np.resize(x[row, :end], x[row, end:].shape)  # For batch normalisation.
        return x, y, weights * np.float32(weights.size / len(pieces))  # Keras takes a plain mean.

    def _pieces(self, chosen: Values, rows: int, generator: np.random.Generator) -> list[Piece]:
        pieces = self._examples(self._in_series(chosen, rows), generator)
        if not (sounds := self._sounds):
            return pieces
        stretches = [
            sounds.stretch(len(piece.frames), generator) for piece in pieces[::_EXAMPLES_A_STRETCH]
        ]
        if not self._augment:
            return pieces + stretches
        pieces = [sounds.with_pause(piece, generator) for piece in pieces]
        return sounds.varied(pieces + stretches, generator, _STRENGTH)

    def _in_series(self, chosen: Values, rows: int) -> Values:
        """Let a table's windows follow each other as in it. Jumps would mark their starts."""
        x, chosen = self._split.x, chosen.copy()
        for index in range(rows, len(chosen)) if isinstance(x, Sequences) and x.steps else ():
            successor = x.successors[chosen[index - rows]]
            chosen[index] = chosen[index] if successor < 0 else successor
        return chosen

    def _examples(self, chosen: Values, generator: np.random.Generator) -> list[Piece]:
        x, y = self._split.x[chosen], self._split.y[chosen]
        x, lengths = steps_of(x)
        shares = (y[:, None] == np.arange(self._classes)).astype(np.float32)
        if self._augment and self._sounds:
            x = shifted(x, lengths, generator)
        elif self._augment:
            x, shares = augmented(x, y, self._classes, generator)
        targets = zip(x, lengths, *weighed(shares, self._weights), strict=True)
        return [Piece(frames[:n], each, weight) for frames, n, each, weight in targets]


class _FewClipsJoiner(Joiner):
    """Draws varied examples. Validation's are the same in every epoch."""

    _reviewed = 32

    def __init__(self, data: Dataset, stride: int, is_training: bool) -> None:
        split = data.train if is_training else data.validation
        self._clips = FewClips(data.schema, split, data.backgrounds[not is_training])
        classes = len(data.schema.target.classes)
        sounds = self._clips.sounds if is_training else None
        super().__init__(split, classes, stride, _IN_TRAINING, sounds=sounds)
        self.count = _DRAWN_IN_TRAINING if is_training else _DRAWN_IN_VALIDATION
        self._draw = self._clips.for_training if is_training else self._clips.examples

    def _pieces(self, chosen: Values, rows: int, generator: np.random.Generator) -> list[Piece]:
        return self._draw(len(chosen), generator)


def augmented(
    x: Values, y: Values, classes: int, generator: np.random.Generator
) -> tuple[Values, Values]:
    """Shift each sequence in time, and blend it and its label with another of the batch (mixup)."""
    frames = x.reshape(*x.shape[:2], -1)
    is_padding = np.isnan(frames[:, :, 0])
    frames = shifted(frames, (~is_padding).sum(1), generator)
    share = generator.random((len(x), 1), np.float32) ** 2 / 2  # Mostly small, and at most half.
    frames += share[:, None] * (frames[::-1] - frames)
    frames[is_padding] = np.nan  # Padding stays where it is.
    labels = (y[:, None] == np.arange(classes)).astype(np.float32)
    return frames.reshape(x.shape), labels + share * (labels[::-1] - labels)


def weighed(shares: Values, weights: Values) -> tuple[Values, Values]:
    """Return targets and example weights whose cross-entropy weighs each class's share."""
    parts = shares * weights[:-1]
    totals = parts.sum(1)
    totals[totals == 0] = weights[-1]  # A class that training never saw has no share.
    return parts / totals[:, None], totals


def shifted(frames: Values, lengths: Values, generator: np.random.Generator) -> Values:
    """Shift each sequence in time. Its first or last step repeats, over any padding too."""
    count, steps, lengths = *frames.shape[:2], lengths[:, None]
    shifts = np.rint(generator.uniform(-_MAX_SHIFT, _MAX_SHIFT, (count, 1)) * lengths).astype(int)
    places = np.clip(np.arange(steps) + shifts, 0, lengths - 1)
    return np.asarray(frames[np.arange(count)[:, None], places])
