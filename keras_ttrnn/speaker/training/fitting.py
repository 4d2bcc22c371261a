"""The data, the new encoder and the optimizer that a recipe describes."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.layers.backend.compat import keras, tensorflow
from keras_ttrnn.models.training import adam
from keras_ttrnn.speaker.data.batches import batches
from keras_ttrnn.speaker.data.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.data.sources import UNNAMED, Source
from keras_ttrnn.speaker.evaluation.validation import for_validation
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
    targets: NDArray[np.float32] | None = None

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


def new_encoder(data: Data, recipe: Recipe) -> keras.Model:
    keras.utils.set_random_seed(recipe.seed)
    windows = data.batches(recipe).unbatch().batch(recipe.sample_windows)
    return build_encoder(recipe.architecture, next(iter(windows))[0])


def compile_encoder(encoder: keras.Model, data: Data, recipe: Recipe) -> None:
    *_, projection, head = encoder.layers
    head.scale.assign([recipe.loss_scale])
    optimizer = adam(
        recipe.learning_rate,
        recipe.steps if recipe.decays else None,
        recipe.warm_up_steps,
        recipe.max_gradient_norm,
        recipe.weight_decay,
    )
    optimizer.exclude_from_weight_decay([projection.bias, *head.weights])
    encoder.compile(optimizer, data.loss(recipe), jit_compile=False)
    optimizer.build(encoder.trainable_weights)
