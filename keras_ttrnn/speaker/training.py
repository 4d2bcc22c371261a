"""Train an encoder by a recipe, in a folder from which an interrupted run resumes."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import files, migrations
from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.layers.backend.compat import keras, tensorflow
from keras_ttrnn.models.training import Epoch, TrainingRun, adam, stored_checkpoint
from keras_ttrnn.models.twins import Rebuilder
from keras_ttrnn.speaker.batches import batches
from keras_ttrnn.speaker.corpus import UNNAMED, Corpus, Source, load_corpus
from keras_ttrnn.speaker.encoder import EncoderArchitecture, build_encoder, mel_input
from keras_ttrnn.speaker.evaluation import Validation, for_validation
from keras_ttrnn.speaker.layers import GE2ELoss
from keras_ttrnn.speaker.teacher import SpeakerTeacher, TaughtLoss, load_teacher

if TYPE_CHECKING:
    import tensorflow as tf

Built = TypeVar("Built")

ENCODER = "encoder.keras"
# The settings that a user can choose. The rest of a recipe is tuned, and changes between releases.
CHOICES = (
    *("name", "cell", "is_dense", "units", "cores", "rank", "layout"),
    *("steps", "speakers", "utterances", "learning_rate", "epoch_steps", "seed"),
)


@dataclass(frozen=True)
class EncoderRecipe(EncoderArchitecture):
    """An architecture, and how it is trained: by Adam, on the GE2E loss.

    Attributes:
        name: Its key in `RECIPES`, or that of the recipe that it varies.
        speeds: Each recording is played at each of these, and counts as another speaker's.
        decays: Whether the learning rate warms up and then falls to zero along a cosine.
        weight_decay: As in AdamW. It spares the projection's bias and the loss's weights.
        loss_scale: The loss's scale at the start.
        epoch_steps: The steps from one validation and checkpoint to the next.
        held_out_share: Of the speakers, if no others are given for validation.
        sample_windows: The windows on which the input is standardised.
        teacher_weight: Of the loss on a teacher's similarities, beside GE2E's 1.
        teacher_sharpness: The logits of that loss for each standard deviation of the cosines.
    """

    speakers: int = 64
    utterances: int = 2
    speeds: tuple[float, ...] = (1.0, 0.92, 1.08)
    augment: bool = True
    steps: int = 2500
    learning_rate: float = 0.02
    decays: bool = True
    weight_decay: float | None = 0.05
    loss_scale: float = 120.0
    margin: float = 3.0
    epoch_steps: int = 250
    seed: int = 0
    warm_up_steps: int = 20
    max_gradient_norm: float = 3.0
    held_out_share: float = 0.1
    sample_windows: int = 1024
    teacher_weight: float = 6.0
    teacher_sharpness: float = 2.0
    name: str = "best"

    @classmethod
    def from_settings(cls, stored: Mapping[str, Any]) -> "EncoderRecipe":
        """The inverse of `asdict`. Today's defaults never fill a gap."""
        settings = migrations.encoder_recipe(stored)
        try:
            return _built(
                cls, {**settings, "features": _built(FeatureSettings, settings["features"])}
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored settings are not a valid recipe: {error!r}") from None

    def changed(self, **settings: object) -> "EncoderRecipe":
        return self.from_settings(asdict(self) | settings)


def _built(kind: type[Built], settings: Mapping[str, Any]) -> Built:
    values = {each.name: settings[each.name] for each in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in values.items()})


RECIPES = {
    "best": EncoderRecipe(),
    "taught": EncoderRecipe(
        centring=0.75,
        speeds=(1.0, 0.92, 1.08, 0.84, 1.17),
        steps=3000,
        epoch_steps=500,
        name="taught",
    ),
    "paper": EncoderRecipe(
        FeatureSettings(frame_length=400, low_hz=0.0, high_hz=8000.0),
        scale="power",
        floor=0.0,
        centring=0.0,
        stack=1,
        units=768,
        rank=2,
        aligns_factors=False,
        input_variance=None,
        averages=False,
        normalises=False,
        embedding=256,
        projection_rank=None,
        projection_activation="relu",
        projection_bias=0.0,
        speakers=16,
        utterances=32,
        speeds=(1.0,),
        augment=False,
        steps=20_000,
        learning_rate=0.001,
        decays=False,
        weight_decay=None,
        loss_scale=10.0,
        margin=0.0,
        epoch_steps=100,
        name="paper",
    ),
}


@dataclass(frozen=True)
class SpeakerData:
    """Training and validation speakers, with none in common.

    Attributes:
        targets: The teacher's embedding of each training voice.
    """

    train: Corpus
    validation: Corpus
    teacher: SpeakerTeacher | None = None
    targets: NDArray[np.float32] | None = None

    @classmethod
    def load(
        cls,
        source: Source,
        validation: Source | None,
        recipe: EncoderRecipe,
        cache: PathLike | None = None,
        teacher: PathLike | None = None,
        unlabelled: Source | None = None,
    ) -> "SpeakerData":
        """Without a validation source, hold out a share of the speakers, and at least two."""
        tensorflow("Training a speaker encoder")
        settings = recipe.features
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
        chosen = SpeakerTeacher.of(model, train)
        if unlabelled is not None:
            more = load_corpus(unlabelled, settings, recipe.speeds, cache, is_labelled=False)
            train = train.with_new(more, corpus.utterances + held_out.utterances)
        return cls(train, sample, chosen, chosen.embed_voices(train, cache))

    def loss(self, recipe: EncoderRecipe) -> GE2ELoss:
        if self.targets is None:
            return GE2ELoss(margin=recipe.margin)
        is_named = [not voice[0].speaker.startswith(UNNAMED) for voice in self.train.voices()]
        settings = recipe.teacher_weight, recipe.teacher_sharpness, recipe.margin
        return TaughtLoss(self.targets, is_named, *settings)

    def batches(self, recipe: EncoderRecipe, start: int = 0) -> "tf.data.Dataset":
        sizes = min(recipe.speakers, len(self.train.voices())), recipe.utterances
        return batches(self.train, *sizes, recipe.seed, augment=recipe.augment, start=start)


def describe(data: SpeakerData, recipe: EncoderRecipe) -> dict[str, Any]:
    """Return everything that determines a run, as JSON that is the same wherever the data lies."""
    corpora = data.train, data.validation
    index = [[(each.speaker, each.frames) for each in corpus.utterances] for corpus in corpora]
    settings = asdict(recipe)
    settings["data"] = hashlib.sha256(json.dumps(index).encode()).hexdigest()[:12]
    if data.teacher is not None:
        settings["teacher"] = data.teacher.digest
    return dict(json.loads(json.dumps(settings)))


def new_encoder(data: SpeakerData, recipe: EncoderRecipe) -> keras.Model:
    keras.utils.set_random_seed(recipe.seed)
    windows = data.batches(recipe).unbatch().batch(recipe.sample_windows)
    return build_encoder(recipe, next(iter(windows))[0])


def compile_encoder(encoder: keras.Model, data: SpeakerData, recipe: EncoderRecipe) -> None:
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


def as_started(recipe: EncoderRecipe, out: Path, given: Collection[str] = CHOICES) -> EncoderRecipe:
    """Return the stored recipe of the run in `out`, if any. Its `given` settings must match."""
    stored = stored_checkpoint(out / ENCODER)
    if stored is None:
        return recipe
    started = EncoderRecipe.from_settings(stored.run)
    then = {name: getattr(started, name) for name in CHOICES if name in given}
    files.refuse_changed(out, then, asdict(recipe))
    return started


def train(
    data: SpeakerData, recipe: EncoderRecipe, out: Path, patience: int | None = None
) -> TrainingRun:
    """Train to the recipe's last step, or until `patience` epochs bring no better encoder."""
    recipe, path = as_started(recipe, out), out / ENCODER
    settings = describe(data, recipe)
    if (stored := stored_checkpoint(path)) is not None:
        # A run that had no teacher does not say so, and must not gain one.
        files.refuse_changed(out, {"teacher": None} | stored.run, settings)
    encoder = new_encoder(data, recipe)
    compile_encoder(encoder, data, recipe)
    run = TrainingRun(
        encoder, _merit, ["val_eer"], path, settings, functools.partial(_save_best, path)
    )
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
    return run


class _ValidationWithThreshold(Validation):
    """Also logs the threshold. It is not a weight, so the best epoch's would otherwise be lost."""

    def on_epoch_end(self, epoch: int, logs: Epoch) -> None:
        super().on_epoch_end(epoch, logs)
        logs["threshold"] = mel_input(self.model).threshold


def _merit(epoch: Epoch) -> tuple[float, float]:
    return -epoch["val_eer"], -epoch["val_pair_eer"]


def _save_best(path: Path, run: TrainingRun) -> None:
    copy = Rebuilder().rebuild(run.model)  # It has no optimizer.
    copy.set_weights(run.best_weights)
    mel_input(copy).threshold = run.best["threshold"]
    with files.replacing(path) as draft:
        copy.save(str(draft))
