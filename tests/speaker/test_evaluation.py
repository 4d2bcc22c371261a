import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.metrics import roc_curve

from keras_ttrnn.speaker import equal_error_rate, evaluation
from keras_ttrnn.speaker.evaluation import error_curves

scored = st.lists(st.tuples(st.booleans(), st.integers(-5, 5)), min_size=2, max_size=40).filter(
    lambda pairs: len({label for label, _ in pairs}) == 2
)


def by_scikit_learn(labels, scores, weights=None):
    false, true, _ = roc_curve(labels, scores, sample_weight=weights)
    along = np.arange(len(false))
    at = brentq(lambda t: np.interp(t, along, false + true) - 1, 0, along[-1])
    return np.interp(at, along, false)


@given(scored)
def test_against_scikit_learn_with_ties_and_on_any_scale(pairs):
    labels, scores = np.array(pairs).T
    expected = by_scikit_learn(labels, scores)
    for rescaled in (scores, scores - 100.0, np.exp(scores) * 1e-9):
        assert equal_error_rate(labels, rescaled) == pytest.approx(expected, abs=1e-9)


def test_weights_and_threshold(rng):
    labels = rng.integers(2, size=500)
    scores, weights = rng.normal(labels), rng.integers(4, size=500)
    curves = error_curves(labels == 1, scores)
    assert curves(weights).equal_rate == pytest.approx(by_scikit_learn(labels, scores, weights))
    curve = curves(1)
    accepted = scores >= curve.equal_threshold
    assert accepted[labels == 0].mean() == pytest.approx(curve.equal_rate, abs=0.005)
    assert 1 - accepted[labels == 1].mean() == pytest.approx(curve.equal_rate, abs=0.005)


@pytest.mark.parametrize(
    ("labels", "scores", "cause"),
    [
        ([1, 1], [0.1, 0.2], "no impostor"),
        ([0, 0], [0.1, 0.2], "no same-speaker"),
        ([0, 2], [0.1, 0.2], "`labels`"),
        ([0, 1], [0.1, np.nan], "NaN"),
        ([0, 1], [0.1], "one shape"),
    ],
)
def test_mistakes(labels, scores, cause):
    with pytest.raises(ValueError, match=cause):
        equal_error_rate(labels, scores)


def test_identical_embeddings_are_a_coin_toss():
    for protocol in (evaluation.against_centroids, evaluation.on_pairs):
        assert protocol(np.ones((12, 1)), np.arange(12) % 3).errors.equal_rate == 0.5


def test_trial_counts_and_no_utterance_in_its_own_centroid():
    speakers = np.repeat(range(3), (40, 6, 1))
    centroids = evaluation.against_centroids(np.eye(47), speakers)
    assert (centroids.is_target.sum(), len(centroids.scores)) == (24 + 3, 28 * 2)
    assert not centroids.scores.any()
    pairs = evaluation.on_pairs(np.eye(47), speakers)
    assert (pairs.is_target.sum(), len(pairs.scores)) == (780 + 15, 47 * 46 // 2)
    assert not pairs.scores.any()


def test_the_interval_narrows_with_more_speakers(rng):
    widths = []
    for count in (6, 54):
        speakers = np.repeat(range(count), 4)
        rows = rng.normal(size=(count, 8))[speakers] + rng.normal(size=(4 * count, 8))
        result = evaluation.on_pairs(evaluation.unit_rows(rows), speakers)
        low, high = result.interval
        assert low < result.errors.equal_rate < high
        widths.append(high - low)
    assert widths[1] < 0.6 * widths[0]
