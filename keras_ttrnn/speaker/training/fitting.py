"""Follow a recipe through `model.fit`."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.audio.decoding import PathLike
from keras_ttrnn.backend.compat import keras, tensorflow
from keras_ttrnn.speaker.data.batches import batches
from keras_ttrnn.speaker.data.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.data.sources import UNNAMED, Source
from keras_ttrnn.speaker.evaluation.validation import Validation, for_validation
from keras_ttrnn.speaker.model.encoder import build_encoder
from keras_ttrnn.speaker.model.ge2e import GE2ELoss
from keras_ttrnn.speaker.training.imitation import TaughtLoss
from keras_ttrnn.speaker.training.recipes import Recipe
from keras_ttrnn.speaker.training.teacher import Teacher, load_teacher


@dataclass(frozen=True)
class Data:
    """Training and validation speakers, with none in common.

    Attributes:
        targets: The teacher's embedding of each training voice.
    """

    train: Corpus
    validation: Corpus
    teacher: Teacher | None = None
    targets: Any = None

    @classmethod
    def load(
        cls,
        source: Source,
        validation: Source | None,
        recipe: Recipe,
        cache: PathLike | None = None,
        teacher: PathLike | None = None,
        unlabelled: Source | None = None,
    ) -> "Data":
        """Without a validation source, hold out a share of the speakers, and at least two."""
        tensorflow("Training a speaker encoder")
        settings = recipe.architecture.features
        model = None if teacher is None else load_teacher(teacher, settings)
        corpus = load_corpus(source, settings, recipe.speeds, cache)
        if validation is None:
            names = np.random.default_rng(recipe.seed).permutation(corpus.speakers).tolist()
            count = max(2, round(recipe.held_out_share * len(names)))
            held_out = dataclasses.replace(corpus.of_speakers(set(names[:count])), skipped=())
        else:
            held_out = load_corpus(validation, settings, cache=cache)
        rest = set(corpus.speakers) - set(held_out.speakers)
        if len(rest) < 2:
            raise ValueError(
                "Training needs at least 2 speakers besides those of validation. The data has "
                f"{len(corpus.speakers)}, and {len(rest)} of them are not used for validation."
            )
        train, sample = corpus.of_speakers(rest), for_validation(held_out)
        if model is None:
            return cls(train, sample)
        chosen = Teacher.of(model, train)
        if unlabelled is not None:
            more = load_corpus(unlabelled, settings, recipe.speeds, cache, is_labelled=False)
            train = train.with_new(more, corpus.utterances + held_out.utterances)
        return cls(train, sample, chosen, chosen.embed_voices(train, cache))

    def loss(self, recipe: Recipe) -> GE2ELoss:
        if self.teacher is None:
            return GE2ELoss(margin=recipe.margin)
        is_named = [not voice[0].speaker.startswith(UNNAMED) for voice in self.train.voices()]
        settings = recipe.teacher_weight, recipe.teacher_sharpness, recipe.margin
        return TaughtLoss(self.targets, is_named, *settings)

    def batches(self, recipe: Recipe, start: int = 0) -> Any:
        speakers = min(recipe.speakers, len(self.train.voices()))
        return batches(
            self.train,
            speakers,
            recipe.utterances,
            recipe.seed,
            augment=recipe.augment,
            start=start,
        )


def describe(data: Data, recipe: Recipe) -> dict[str, Any]:
    """Return all that decides a run, as plain JSON that does not change if the data is moved."""
    corpora = data.train, data.validation
    index = [[(each.speaker, each.frames) for each in corpus.utterances] for corpus in corpora]
    settings = recipe.settings()
    settings["data"] = hashlib.sha256(json.dumps(index).encode()).hexdigest()[:12]
    if data.teacher is not None:
        settings["teacher"] = data.teacher.digest
    return dict(json.loads(json.dumps(settings)))


def new_encoder(data: Data, recipe: Recipe) -> Any:
    keras.utils.set_random_seed(recipe.seed)
    windows = data.batches(recipe).unbatch().batch(recipe.sample_windows)
    return build_encoder(recipe.architecture, next(iter(windows))[0])


def compile_encoder(encoder: Any, data: Data, recipe: Recipe) -> None:
    rate: Any = recipe.learning_rate
    if recipe.decays:
        warm_up = min(recipe.warm_up_steps, recipe.steps // 10)
        rate = keras.optimizers.schedules.CosineDecay(
            rate / (warm_up + 1),
            max(1, recipe.steps - warm_up),
            warmup_target=rate,
            warmup_steps=warm_up,
        )
    *_, projection, head = encoder.layers
    head.scale.assign([recipe.loss_scale])
    optimizer = keras.optimizers.Adam(
        rate, weight_decay=recipe.weight_decay, global_clipnorm=recipe.max_gradient_norm
    )
    optimizer.exclude_from_weight_decay([projection.bias, *head.weights])
    encoder.compile(optimizer, data.loss(recipe), jit_compile=False)
    optimizer.build(encoder.trainable_weights)


def fit(encoder: Any, data: Data, recipe: Recipe, callbacks: Sequence[Any], start: int = 0) -> Any:
    """Train a compiled encoder from step `start`, and return Keras's history, with `val_eer`."""

    def stop_at_the_last_step(batch: int, logs: Any) -> None:
        if encoder.optimizer.iterations.numpy() >= recipe.steps:
            encoder.stop_training = True

    stop = keras.callbacks.LambdaCallback(on_batch_end=stop_at_the_last_step)
    return encoder.fit(
        data.batches(recipe, start),
        steps_per_epoch=recipe.epoch_steps,
        initial_epoch=start // recipe.epoch_steps,
        epochs=math.ceil(recipe.steps / recipe.epoch_steps),
        callbacks=[Validation(data.validation), stop, *callbacks],
        shuffle=False,
        verbose=0,
    )
