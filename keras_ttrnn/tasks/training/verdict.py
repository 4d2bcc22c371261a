"""Say in one sentence which model to use."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.tasks.by_class import ClassScore
from keras_ttrnn.tasks.kinds import Task

_NAMES = {"dense": "the wide dense model", "tt": "TT", "small_dense": "the small dense model"}
_MIN_EXAMPLES = 20
_BLOCKS = 20
_STANDARD_ERRORS = 2.1  # 95% of Student's t with 19 degrees of freedom, which is the fewest here.
_MANY_EXAMPLES = 200
_NARROW = 0.02  # Of a model's lead over the naive answer.


@dataclass(frozen=True)
class Outcome:
    """How one model did.

    Attributes:
        scores: Of each test example.
        step_ms: The median time of a training step.
        file_bytes: The size of the `.keras` file, which holds no optimizer.
        validation: The score after each epoch.
        notes: On how it does in a stream, if it is for one.
    """

    units: int
    params: int
    scores: Values
    step_ms: float
    file_bytes: int
    validation: list[float]
    notes: tuple[str, ...] = ()
    by_class: list[ClassScore] = field(default_factory=list)

    @property
    def score(self) -> float:
        return float(self.scores.mean())


def verdict(
    task: Task, outcomes: Mapping[str, Outcome], baselines: Mapping[str, Values]
) -> tuple[str, str]:
    """Return the model to use if any is, and the sentence.

    Validation chooses the model. The test set only says whether its lead is more than chance, over
    its rival and over the best of the simple answers.
    """
    metric, tt, is_series = task.metric, outcomes["tt"], task.is_series
    simple, naive = max(baselines.items(), key=lambda item: metric.sign * item[1].mean())
    validation = {
        name: metric.sign * task.kept_score(each.validation) for name, each in outcomes.items()
    }
    ranked = sorted(outcomes, key=lambda name: (-validation[name], outcomes[name].params))
    too_small = f"the test set, with {len(naive):,} examples, is too small to tell"

    def beats(name: str, other: Values) -> bool:
        gains = metric.sign * (outcomes[name].scores - other)
        return bool(gains.mean() > margin(gains, is_series))

    small = [name for name in ranked if outcomes[name].params <= tt.params]
    useful = [name for name in ranked if beats(name, naive)]
    if not useful:
        is_behind = all(
            metric.sign * (each.score - naive.mean()) <= 0 for each in outcomes.values()
        )
        if is_behind and len(naive) >= _MIN_EXAMPLES:
            return small[0], f"Use {simple}: no model does better."
        return small[0], f"Use {simple} for now: {too_small} whether any model beats it."
    first = next((name for name in useful if name in small), None)
    if first is None:
        return "dense", f"Use {_NAMES['dense']}: the smaller ones do not clearly beat {simple}."
    rival = next((name for name in small if (name == "tt") != (first == "tt")), None)
    ours = outcomes[first].scores
    if rival is None:
        reason = "no dense model is as small"
    elif beats(first, outcomes[rival].scores):
        reason = f"it beats {_NAMES[rival]} at the same budget"
    elif beats(rival, ours):
        doubt = f"validation favours {_NAMES[first]}, and the test set its rival"
        return first, f"Try more seeds: {doubt}."
    elif len(naive) >= _MANY_EXAMPLES and margin(
        ours - outcomes[rival].scores, is_series
    ) < _NARROW * abs(ours.mean() - naive.mean()):
        first = rival if first == "tt" else first  # It is the plainer.
        reason = "TT does about as well, and no better"
    else:
        ground = "validation favours it, though " * (validation[first] > validation[rival])
        reason = f"{ground}{too_small} it from {_NAMES[rival]}"
    if "dense" not in small and beats("dense", ours):
        advice = f"{_NAMES['dense']} if its size will do, or else {_NAMES[first]}"
        return first, f"Use {advice}: {reason}."
    return first, f"Use {_NAMES[first]}: {reason}."


def margin(gains: Values, is_series: bool) -> float:
    """Return how far chance may put the mean gain from zero.

    Neighbouring windows of a series err alike, so there only long blocks count as independent.
    """
    if len(gains) < _MIN_EXAMPLES:
        return math.inf
    if is_series:
        gains = np.array([block.mean() for block in np.array_split(gains, _BLOCKS)])
    return float(_STANDARD_ERRORS * gains.std(ddof=1) / math.sqrt(len(gains)))
