"""Train an encoder by a recipe, in a folder from which an interrupted run resumes."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn import files, migrations, progress
from keras_ttrnn.data.audio.decoding import PathLike
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, librosa_conversion
from keras_ttrnn.layers.backend.compat import Tensor, keras, tensorflow
from keras_ttrnn.layers.backend.compat import framework as tf  # Training needs TensorFlow.
from keras_ttrnn.models.training import Epoch, TrainingRun, adam, stored_checkpoint
from keras_ttrnn.models.twins import Rebuilder
from keras_ttrnn.speaker.batches import batches
from keras_ttrnn.speaker.corpus import UNNAMED, Corpus, Source, Utterance, cached_array, load_corpus
from keras_ttrnn.speaker.encoder import (
    EncoderArchitecture,
    build_encoder,
    embed_frames,
    feature_settings,
    load_encoder,
    mel_input,
    unit_rows,
)
from keras_ttrnn.speaker.evaluation import Validation, for_validation, on_pairs
from keras_ttrnn.speaker.layers import GE2ELoss, MelInput

# For a teacher.
_WINDOWS = 8  # Of each voice. A teacher may be a hundred times as slow as its student.
_VOICES_AT_ONCE = 16
_SCORED_VOICES = 32
_USUAL_GAIN = 4  # librosa does not level recordings, which then have this times our power.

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
class SpeakerTeacher:
    """An encoder of log mels.

    Attributes:
        takes: The name of the features that the user's model is given.
        error_rate: On pairs of single windows of some training speakers.
        digest: Of its weights.
    """

    encoder: keras.Model
    takes: str
    error_rate: float
    digest: str

    @classmethod
    def of(cls, model: keras.Model, corpus: Corpus) -> "SpeakerTeacher":
        """If the model does not record which features it takes, choose those that work best."""
        forms = {"log mels": model}
        if mel_input(model) is None:
            forms["librosa's mel power"] = _on_slaney_power(model, corpus.settings)
        voices = corpus.at_own_speed().voices()[:_SCORED_VOICES]
        windows = [window for voice in voices for window in _windows(voice, corpus.settings, 4)]
        rates = {}
        for name, encoder in forms.items():
            if np.isfinite(embeddings := embed_frames(encoder, windows)).all():
                rates[name] = on_pairs(embeddings, np.arange(len(windows)) // 4).errors.equal_rate
        if not rates:
            raise ValueError("The teacher's embeddings are not finite.")
        best = min(rates, key=rates.__getitem__)
        digest = hashlib.sha256(b"".join(each.tobytes() for each in model.get_weights()))
        return cls(forms[best], best, rates[best], digest.hexdigest()[:12])

    def embed_voices(self, corpus: Corpus, cache: PathLike | None) -> NDArray[np.float32]:
        """Return a row for each of `corpus.voices()`: the mean over its recordings, centred."""
        voices, method = corpus.voices(), (self.digest, self.takes, _WINDOWS, _USUAL_GAIN)
        rows, starts = [], range(0, len(voices), _VOICES_AT_ONCE)
        with progress.bar("teacher", len(starts)) as bar:
            for start in starts:
                some = voices[start : start + _VOICES_AT_ONCE]
                embed = functools.partial(self._embed, some, corpus.settings)
                rows.append(np.array(cached_array(cache, (*method, some), embed)))
                bar.advance()
        # After a ReLU, all rows share an offset, which would push every cosine towards 1.
        embeddings = np.concatenate(rows)
        return unit_rows(embeddings - embeddings.mean(0))

    def _embed(
        self, voices: list[list[Utterance]], settings: FeatureSettings
    ) -> NDArray[np.float32]:
        windows = []
        for voice in voices:
            halves = 2 * sum(each.frames for each in voice) // settings.window
            windows.append(_windows(voice, settings, int(np.clip(halves - 1, 1, _WINDOWS))))
        rows = embed_frames(self.encoder, (window for each in windows for window in each))
        return unit_rows(np.add.reduceat(rows, np.cumsum([0, *map(len, windows[:-1])])))


def load_teacher(path: PathLike, student: FeatureSettings) -> keras.Model:
    model = load_encoder(path)
    if feature_settings(model) != student:
        raise ValueError(
            "A teacher must take the features of its student's recipe. The teacher takes "
            f"{feature_settings(model)}, and the student {student}."
        )
    return model


def _windows(voice: Sequence[Utterance], settings: FeatureSettings, count: int) -> list[Frames]:
    """Return windows that are evenly spread over a voice's recordings."""
    windows = []
    for place in (np.arange(count) + 0.5) * len(voice) / count:
        utterance = voice[int(place)]
        start = int(place % 1 * max(0, utterance.frames - settings.window))
        windows.append(utterance.window(start, settings.window))
    return windows


def _on_slaney_power(model: keras.Model, settings: FeatureSettings) -> keras.Model:
    conversion = keras.layers.Dense(settings.bands, use_bias=False)
    first = keras.Input((settings.window, settings.bands)), MelInput(asdict(settings), "power")
    encoder = keras.Sequential([*first, conversion, model])
    conversion.set_weights([_USUAL_GAIN * librosa_conversion(settings.analysis)])
    return encoder


class TaughtLoss(GE2ELoss):
    """GE2E on the labelled voices, plus a loss for differing from the teacher's similarities.

    Similarities are taken within the batch, so the two encoders may differ in width.

    Args:
        embeddings: The teacher's, in a row for each label.
        is_named: For each label, whether it is known to be a different speaker from the others.
    """

    def __init__(
        self,
        embeddings: ArrayLike,
        is_named: ArrayLike,
        weight: float,
        sharpness: float,
        margin: float,
    ) -> None:
        super().__init__(margin=margin)
        self._embeddings, self._is_named = tf.constant(embeddings), tf.constant(is_named)
        self._weight, self._sharpness = weight, sharpness

    def call(self, labels: Tensor, embeddings: Tensor) -> Tensor:
        labels = tf.cast(tf.reshape(labels, (-1,)), tf.int32)
        ours, theirs = map(self._neighbours, (embeddings, tf.gather(self._embeddings, labels)))
        divergence = tf.reduce_mean(tf.reduce_sum(tf.exp(theirs) * (theirs - ours), 1))
        is_named = tf.gather(self._is_named, labels)
        # GE2E needs a row. One alone has no centroid, and so no loss.
        is_named |= (tf.range(tf.size(labels)) == 0) & ~tf.reduce_any(is_named)
        named = embeddings[is_named]
        named._ge2e_head = embeddings._ge2e_head
        return super().call(labels[is_named], named) + self._weight * divergence

    def _neighbours(self, rows: Tensor) -> Tensor:
        """Return each row's log softmax over its standardised cosines with the other rows."""
        cosines, is_self = tf.matmul(rows, rows, transpose_b=True), tf.eye(tf.shape(rows)[0])
        spread = tf.sqrt(tf.math.reduce_variance(cosines[is_self == 0]) + 1e-12)
        return tf.nn.log_softmax(self._sharpness * cosines / spread - 1e9 * is_self)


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
    validation = Validation(data.validation)
    validation.set_model(encoder)

    def validate(epoch: int, logs: Epoch) -> None:
        validation.on_epoch_end(epoch, logs)
        logs["threshold"] = mel_input(encoder).threshold  # It is not among the best weights.

    if recipe.steps == 0 and not run.history:
        validate(0, untrained := {"loss": None})
        run.on_epoch_end(0, untrained)
    run.fit(
        functools.partial(data.batches, recipe),
        recipe.steps,
        recipe.epoch_steps,
        [keras.callbacks.LambdaCallback(on_epoch_end=validate)],
        title="training",
        note="step {step:,}, val_eer {val_eer:.2%}",
        patience=patience,
    )
    return run


def _merit(epoch: Epoch) -> tuple[float, float]:
    return -epoch["val_eer"], -epoch["val_pair_eer"]


def _save_best(path: Path, run: TrainingRun) -> None:
    copy = Rebuilder().rebuild(run.model)  # It has no optimizer.
    copy.set_weights(run.best_weights)
    mel_input(copy).threshold = run.best["threshold"]
    with files.replacing(path) as draft:
        copy.save(str(draft))
