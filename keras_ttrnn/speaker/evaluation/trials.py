"""The two protocols that turn embeddings into scored trials."""

import functools
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.speaker.evaluation.metrics import ErrorCurve, Ranking, Values
from keras_ttrnn.speaker.model.embedding import unit_rows

ENROLMENT = 16
MAX_PAIRED = 4000

_RESAMPLES = 500
_MAX_RESAMPLED = 50_000  # Of each kind. Speakers, not trials, are what makes the figure uncertain.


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
        return Ranking.of(self.is_target, self.scores).errors()

    def interval(self) -> tuple[float, float]:
        """Return a 95% interval of the equal error rate, by drawing speakers with replacement."""
        generator = np.random.default_rng(0)
        kinds = (np.flatnonzero(self.is_target == kind) for kind in (True, False))
        kept = np.concatenate([generator.permutation(kind)[:_MAX_RESAMPLED] for kind in kinds])
        speakers, claimed, is_target = self.speakers[kept], self.claimed[kept], self.is_target[kept]
        ranking = Ranking.of(is_target, self.scores[kept])
        count, rates = max(speakers.max(), claimed.max()) + 1, list[float]()
        while len(rates) < _RESAMPLES:
            drawn = np.bincount(generator.integers(count, size=count), minlength=count)
            weights = drawn[speakers] * np.where(is_target, 1, drawn[claimed])
            if weights[is_target].any() and weights[~is_target].any():
                rates.append(ranking.errors(weights).equal_rate)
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
