import numpy as np
import pytest

from keras_ttrnn.tasks.comparing import Entrant, margin, verdict
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.kinds.task import Graded
from tests.tasks.samples import arrays


def is_ahead(gains, is_series):
    return gains.mean() > margin(gains, is_series)


def say(data, count, validation, test, sizes=(900, 100, 99)):
    """Scores are those of the wide dense model, TT, the small dense one, and the naive answer."""

    def graded(share):
        return Graded(None, None, None, (np.arange(count) < share * count)[:, None])

    *right, naive = map(graded, test)
    names = ("dense", "tt", "small_dense")
    entrants = {
        name: Entrant(None, 1, size, scores, [score], 1.0, 1, [])
        for name, scores, score, size in zip(names, right, validation, sizes, strict=False)
    }
    baselines = {"the commonest class": naive, "worse": graded(0)}
    return verdict(task_of(data.schema), entrants, baselines)[1]


@pytest.mark.parametrize(
    ("count", "validation", "test", "start"),
    [
        (1000, (0.9, 0.9, 0.8), (0.9, 0.9, 0.8, 0.5), "Use TT: it beats the small dense model"),
        (1000, (0.8, 0.8, 0.9), (0.8, 0.8, 0.9, 0.5), "Use the small dense model: it beats TT"),
        (1000, (0.95, 0.9, 0.8), (0.95, 0.9, 0.8, 0.5), "Use the wide dense model if its size"),
        (1000, (0.9, 0.5, 0.5), (0.9, 0.5, 0.5, 0.5), "Use the wide dense model: the smaller"),
        (1000, (0.5, 0.6, 0.5), (0.5, 0.4, 0.5, 0.5), "Use the commonest class: "),
        (1000, (0.8, 0.9, 0.8), (0.8, 0.8, 0.9, 0.5), "Try more seeds"),
        (1000, (0.8, 0.9), (0.8, 0.9, 0.5), "Use TT: no dense model is as small"),
        (40, (0.8, 0.9, 0.8), (0.9, 0.9, 0.87, 0.5), "Use TT: validation favours it, though the"),
        (40, (1, 1, 1), (1, 1, 1, 0.5), "Use the small dense model: the test set, with 40"),
        (9000, (0.8, 0.9, 0.8), (0.9, 0.9, 0.9, 0.5), "Use the small dense model: TT does about"),
        (1000, (0.8, 0.81, 0.7), (0.99, 0.8, 0.7, 0.5), "Use the wide dense model if its size"),
        (1000, (0.9, 0.9, 0.8), (0.9, 0.5, 0.9, 0.5), "Use the small dense model: it beats TT"),
        (8, (1, 1, 1), (1, 1, 1, 0.5), "Use the commonest class for now: the test set, with 8"),
    ],
)
def test_the_sentence(count, validation, test, start, rng):
    assert say(arrays(rng), count, validation, test).startswith(start)


def test_tt_is_not_advised_where_it_is_the_larger_and_the_worse(rng):
    sentence = say(arrays(rng), 1000, (0.9, 0.8, 0.7), (0.9, 0.8, 0.7, 0.5), sizes=(98, 154, 150))
    assert sentence.startswith("Use the wide dense model: it beats TT")


def test_chance_is_seldom_taken_for_a_lead_even_in_a_series(rng):
    noise = rng.normal(size=(400, 2000))
    slow = np.repeat(noise[:, :40], 50, axis=1)
    assert np.mean([is_ahead(gains, is_series=False) for gains in noise]) < 0.05
    assert np.mean([is_ahead(gains, is_series=True) for gains in slow]) < 0.05
    assert np.mean([is_ahead(gains, is_series=False) for gains in slow]) > 0.2
    assert all(is_ahead(gains + 0.2, is_series=True) for gains in noise)
