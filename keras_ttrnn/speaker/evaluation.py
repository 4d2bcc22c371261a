"""Measure an encoder: from embeddings to scored trials, and from those to error rates."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from keras_ttrnn import reporting
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.reporting import BaseReport
from keras_ttrnn.speaker.corpus import Corpus, Source, Utterance, load_corpus, warn_of_skipped
from keras_ttrnn.speaker.encoder import BATCH_SIZE, embed_frames, mel_input, unit_rows

Values = NDArray[Any]

ENROLMENT = 16
MAX_PAIRED = 4000

_DET_TICKS = (0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6)
_RESAMPLES = 500
_MAX_RESAMPLED = 50_000  # Of each kind. Speakers, not trials, are what makes the figure uncertain.


def equal_error_rate(labels: ArrayLike, scores: ArrayLike) -> float:
    """Return the fraction at which false acceptances equal false rejections.

    It is interpolated on the ROC curve, and depends on the order of the scores alone.

    Examples:
        >>> equal_error_rate([1, 1, 0, 0], [0.9, 0.4, 0.6, 0.1])
        0.5

    Args:
        labels: 1 for each trial of the same speaker, and 0 for each of an impostor.
        scores: Higher where the speaker is more likely the same.
    """
    labels, scores = np.asarray(labels), np.asarray(scores)
    if labels.squeeze().shape != scores.squeeze().shape:
        raise ValueError(
            "`labels` and `scores` must have one shape. "
            f"Received: {labels.shape} and {scores.shape}"
        )
    if not np.isin(labels, (0, 1)).all():
        raise ValueError("`labels` must be 1 for the same speaker and 0 for an impostor.")
    if scores.dtype.kind not in "biuf" or not np.isfinite(scores).all():
        raise ValueError("`scores` must be finite numbers, with no NaN.")
    return error_curves(labels.ravel().astype(bool), scores.ravel())(1).equal_rate


class ErrorCurve(NamedTuple):
    """The error rates at each threshold, from the highest, and the point at which they cross."""

    false_acceptances: Values
    false_rejections: Values
    equal_rate: float
    equal_threshold: float


def error_curves(is_target: Values, scores: Values) -> Callable[[ArrayLike], ErrorCurve]:
    """Sort the trials once, and return a function from their weights to their error curve."""
    if is_target.all() or not is_target.any():
        missing = "impostor" if is_target.all() else "same-speaker"
        raise ValueError(f"An error rate needs both kinds of trial: there is no {missing} one.")
    levels, places = np.unique(scores, return_inverse=True)
    thresholds = np.append(levels[-1], levels[::-1])  # A score at or above one is accepted.

    def curve(weights: ArrayLike) -> ErrorCurve:
        targets, impostors = (
            np.append(0, np.bincount(places, weights * kind)[::-1].cumsum())
            for kind in (is_target, ~is_target)
        )
        accepted, rejected = impostors / impostors[-1], 1 - targets / targets[-1]
        crossing = (float(np.interp(0, accepted - rejected, x)) for x in (accepted, thresholds))
        return ErrorCurve(accepted, rejected, *crossing)

    return curve


@dataclass(frozen=True)
class Trials:
    """For each trial: who speaks, who they are compared with, and the cosine."""

    speakers: Values
    claimed: Values
    scores: Values

    @property
    def is_target(self) -> Values:
        return np.asarray(self.speakers == self.claimed)

    @functools.cached_property
    def errors(self) -> ErrorCurve:
        return error_curves(self.is_target, self.scores)(1)

    def as_json(self) -> dict[str, object]:
        return {
            "eer": self.errors.equal_rate,
            "interval": self.interval,
            "target_trials": int(self.is_target.sum()),
            "impostor_trials": int((~self.is_target).sum()),
            "threshold": self.errors.equal_threshold,
        }

    @functools.cached_property
    def interval(self) -> tuple[float, float]:
        """A 95% interval of the equal error rate, by drawing speakers with replacement."""
        generator = np.random.default_rng(0)
        kinds = (np.flatnonzero(self.is_target == kind) for kind in (True, False))
        kept = np.concatenate([generator.permutation(kind)[:_MAX_RESAMPLED] for kind in kinds])
        speakers, claimed, is_target = self.speakers[kept], self.claimed[kept], self.is_target[kept]
        curve = error_curves(is_target, self.scores[kept])
        count, rates = max(speakers.max(), claimed.max()) + 1, list[float]()
        while len(rates) < _RESAMPLES:
            drawn = np.bincount(generator.integers(count, size=count), minlength=count)
            weights = drawn[speakers] * np.where(is_target, 1, drawn[claimed])
            if weights[is_target].any() and weights[~is_target].any():
                rates.append(curve(weights).equal_rate)
        low, high = np.percentile(rates, (2.5, 97.5))
        return float(low), float(high)


def against_centroids(embeddings: Values, speakers: Values) -> Trials:
    """Enrol each speaker on 16 utterances, or half if that is fewer, and score all the others."""
    generator = np.random.default_rng(0)
    is_scored = np.ones(len(speakers), bool)
    centroids, enrolled = [], []
    for speaker in np.unique(speakers):
        own = generator.permutation(np.flatnonzero(speakers == speaker))
        if count := min(ENROLMENT, len(own) // 2):
            is_scored[own[:count]] = False
            centroids.append(embeddings[own[:count]].sum(0))
            enrolled.append(speaker)
    scores = embeddings[is_scored] @ unit_rows(np.array(centroids)).T
    actual, claimed = np.meshgrid(speakers[is_scored], enrolled, indexing="ij")
    return Trials(actual.ravel(), claimed.ravel(), scores.ravel())


def on_pairs(embeddings: Values, speakers: Values) -> Trials:
    """Score every pair of utterances, among at most `MAX_PAIRED` of them."""
    kept = np.sort(np.random.default_rng(0).permutation(len(speakers))[:MAX_PAIRED])
    embeddings, speakers = embeddings[kept], speakers[kept]
    first, second = np.triu_indices(len(kept), 1)
    return Trials(speakers[first], speakers[second], (embeddings @ embeddings.T)[first, second])


@dataclass(frozen=True, repr=False)
class SpeakerEvaluation(BaseReport):
    """Each utterance's embedding and speaker's number, and the trials of both protocols."""

    corpus: Corpus
    embeddings: Values
    speakers: Values
    centroids: Trials
    pairs: Trials

    def blocks(self) -> list[reporting.Block]:
        rows = [
            [
                title,
                f"{trials.errors.equal_rate:.2%}",
                " to ".join(f"{end:.2%}" for end in trials.interval),
                *(f"{np.sum(trials.is_target == kind):,}" for kind in (True, False)),
                f"{trials.errors.equal_threshold:.4f}",
            ]
            for title, trials in self._by_title().items()
        ]
        headings = "protocol", "EER", "95% interval", "same speaker", "impostors", "threshold"
        return [
            f"{self.corpus.summary()}. Skipped {len(self.corpus.skipped)} file(s).",
            reporting.table(headings, rows),
            f"A centroid is the mean of {ENROLMENT} of a speaker's utterances, or of half if that "
            "is fewer. Intervals resample the speakers.",
        ]

    def as_json(self) -> dict[str, object]:
        return {
            "centroids": self.centroids.as_json(),
            "pairs": self.pairs.as_json(),
            "speakers": len(self.corpus.speakers),
            "utterances": len(self.corpus.utterances),
            "skipped": list(self.corpus.skipped),
        }

    def figure(self) -> "reporting.Figure":
        """Return the DET curves: one error rate against the other, both as normal deviates."""
        axes = reporting.new_axes((5, 5))
        for title, trials in self._by_title().items():
            curve = trials.errors
            rates = np.clip((curve.false_acceptances, curve.false_rejections), 1e-6, 1 - 1e-6)
            (line,) = axes.plot(*ndtri(rates), label=f"{title}: EER {curve.equal_rate:.2%}")
            axes.plot(*ndtri([curve.equal_rate] * 2), "o", color=line.get_color())
        places, labels = ndtri(_DET_TICKS), [f"{100 * tick:g}%" for tick in _DET_TICKS]
        ends = places[[0, -1]]
        axes.set(xticks=places, xticklabels=labels, xlim=ends, xlabel="false acceptances")
        axes.set(yticks=places, yticklabels=labels, ylim=ends, ylabel="false rejections")
        return reporting.finished(axes)

    def _by_title(self) -> dict[str, Trials]:
        return {"against centroids": self.centroids, "on pairs": self.pairs}


def evaluate(
    encoder: keras.Model,
    corpus: Corpus,
    batch_size: int = BATCH_SIZE,
    advance: Callable[[], None] = lambda: None,
) -> SpeakerEvaluation:
    _check_scorable(corpus)

    def features() -> Iterator[Frames]:
        for utterance in corpus.utterances:
            yield utterance.read()
            advance()

    embeddings = embed_frames(encoder, features(), batch_size)
    if not np.isfinite(embeddings).all():
        raise ValueError("The encoder's embeddings are not finite.")
    _, speakers = np.unique([each.speaker for each in corpus.utterances], return_inverse=True)
    trials = against_centroids(embeddings, speakers), on_pairs(embeddings, speakers)
    return SpeakerEvaluation(corpus, embeddings, speakers, *trials)


def _check_scorable(corpus: Corpus) -> None:
    counts = collections.Counter(each.speaker for each in corpus.utterances)
    if len(counts) < 2 or max(counts.values()) < 2:
        raise ValueError(
            "An error rate needs at least two speakers, one of them with two recordings. The data "
            f"has {len(corpus.utterances)} recording(s) of {len(counts)} speaker(s)."
        )


def for_validation(corpus: Corpus) -> Corpus:
    """Keep 32 utterances of a speaker, as the paper does. Cut a speaker's only one in two."""
    kept: list[Utterance] = []
    for voice in corpus.at_own_speed().voices():
        spread = np.linspace(0, len(voice) - 1, min(len(voice), 2 * ENROLMENT)).astype(int)
        kept += voice[0].halves() if len(voice) == 1 else [voice[index] for index in spread]
    sample = dataclasses.replace(corpus, utterances=tuple(kept))
    _check_scorable(sample)
    return sample


class Validation(keras.callbacks.Callback):
    """Adds `val_eer` (against centroids) and `val_pair_eer` to each epoch's logs.

    List it before the callbacks that read them, such as `keras.callbacks.EarlyStopping`.

    Args:
        source: Speakers that are not trained on, in any form that `ge2e_batches` takes.
    """

    def __init__(self, source: Source | Corpus) -> None:
        super().__init__()
        if not isinstance(source, Corpus):
            source = for_validation(load_corpus(source, FeatureSettings()))
            warn_of_skipped(source)
        self._corpus = source

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if not all(np.isfinite(weight).all() for weight in self.model.get_weights()):
            logs.update(val_eer=math.nan, val_pair_eer=math.nan)
            self.model.stop_training = True
            return
        result = evaluate(self.model, self._corpus)
        pairs = result.pairs.errors
        logs.update(val_eer=result.centroids.errors.equal_rate, val_pair_eer=pairs.equal_rate)
        if (layer := mel_input(self.model)) is not None:
            layer.threshold = pairs.equal_threshold
