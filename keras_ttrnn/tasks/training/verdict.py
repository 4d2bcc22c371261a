"""Say in one sentence which model to use."""

import math
from collections.abc import Mapping

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.tasks.training.comparison import Outcome
from keras_ttrnn.tasks.training.metrics import metric_of, naive_name

_NAMES = {"dense": "the wide dense model", "tt": "TT", "small_dense": "the small dense model"}
_MIN_EXAMPLES = 20
_BLOCKS = 20
_STANDARD_ERRORS = 2.1  # 95% of Student's t with 19 degrees of freedom, which is the fewest here.
_MANY_EXAMPLES = 200
_NARROW = 0.02  # Of a model's lead over the naive answer.


def verdict(data: Dataset, outcomes: Mapping[str, Outcome], naive: Values) -> str:
    """Validation chooses the model. The test set only says whether its lead is more than chance."""
    metric, tt = metric_of(data), outcomes["tt"]
    is_series = data.is_text or (not data.is_array and data.test.x.steps is not None)
    validation = {
        name: metric.sign * metric.best(each.validation) for name, each in outcomes.items()
    }
    ranked = sorted(outcomes, key=lambda name: (-validation[name], outcomes[name].params))
    too_small = f"the test set, with {len(naive):,} examples, is too small to tell"

    def beats(name: str, other: Values) -> bool:
        gains = metric.sign * (outcomes[name].scores - other)
        return bool(gains.mean() > margin(gains, is_series))

    useful = [name for name in ranked if beats(name, naive)]
    if not useful:
        is_behind = all(
            metric.sign * (each.score - naive.mean()) <= 0 for each in outcomes.values()
        )
        if is_behind and len(naive) >= _MIN_EXAMPLES:
            return f"Use {naive_name(data)}: no model does better."
        return f"Use {naive_name(data)} for now: {too_small} whether any model beats it."
    small = [name for name in ranked if outcomes[name].params <= tt.params]
    first = next((name for name in useful if name in small), None)
    if first is None:
        return f"Use {_NAMES['dense']}: the smaller ones do not clearly beat {naive_name(data)}."
    rival = next((name for name in small if (name == "tt") != (first == "tt")), None)
    ours = outcomes[first].scores
    if rival is None:
        reason = "no dense model is as small"
    elif beats(first, outcomes[rival].scores):
        reason = f"it beats {_NAMES[rival]} at the same budget"
    elif beats(rival, ours):
        return f"Try more seeds: validation favours {_NAMES[first]}, and the test set its rival."
    elif len(naive) >= _MANY_EXAMPLES and margin(
        ours - outcomes[rival].scores, is_series
    ) < _NARROW * abs(ours.mean() - naive.mean()):
        first = rival if first == "tt" else first  # It needs nothing but Keras.
        reason = "TT does about as well, and no better"
    else:
        ground = "validation favours it, though " * (validation[first] > validation[rival])
        reason = f"{ground}{too_small} it from {_NAMES[rival]}"
    if "dense" not in small and beats("dense", ours):
        return f"Use {_NAMES['dense']} if its size will do, or else {_NAMES[first]}: {reason}."
    return f"Use {_NAMES[first]}: {reason}."


def margin(gains: Values, is_series: bool) -> float:
    """Return how far chance may put the mean gain from zero.

    Neighbouring windows of a series err alike, so there only long blocks count as independent.
    """
    if len(gains) < _MIN_EXAMPLES:
        return math.inf
    if is_series:
        gains = np.array([block.mean() for block in np.array_split(gains, _BLOCKS)])
    return float(_STANDARD_ERRORS * gains.std(ddof=1) / math.sqrt(len(gains)))
