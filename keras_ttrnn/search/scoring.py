"""Pair each trial's score with the weights that earned it, and with the model's size.

keras-tuner reads the score from what `fit` returns, and saves weights from a callback. The two part
ways if an epoch is not validated, or if `fit` scores the model by itself.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search import saving
from keras_ttrnn.search.memory import released
from keras_ttrnn.search.tuner import kt, tuner_utils

Metrics = dict[str, float]

_ARGUMENTS_BEFORE_CALLBACKS = 5  # Of `keras.Model.fit`.


class Scorer:
    """Watches a tuner's trials. The user's `fit` and `run_trial` see the results that they expect.

    Attributes:
        model: The last that the current trial trained, if it did so through `HyperModel.fit`.
    """

    def __init__(self, tuner: Any) -> None:
        self._tuner, self._objective = tuner, tuner.oracle.objective
        self._scores: dict[Any, Metrics] = {}  # Of each `History` that was watched.
        self.model: Any = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        tuner, hypermodel = self._tuner, self._tuner.hypermodel
        with contextlib.ExitStack() as stack:
            run_trial = functools.partial(self._run_trial, tuner.run_trial)
            stack.enter_context(overridden(tuner, run_trial=run_trial))
            if hypermodel is not None:
                fit = functools.partial(self._fit, hypermodel.fit)
                stack.enter_context(overridden(hypermodel, fit=fit))
            yield

    def _run_trial(self, run_trial: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._scores, self.model = {}, None
        with released(), saving.stopping_if_full(self._tuner.project_dir):
            results = run_trial(*args, **kwargs)
        if results is None:  # It has told the oracle by itself, or keras-tuner will complain.
            return None
        metrics = self._metrics(results)
        if self._objective.name not in metrics:
            raise self._unscored(metrics, results, kwargs.get("validation_freq", 1))
        is_built = self.model is not None and self.model.built
        return metrics | ({"params": self.model.count_params()} if is_built else {})

    def _fit(self, fit: Callable[..., Any], hp: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
        watcher, name = _Watcher(self._objective), self._objective.name
        callbacks = tree.flatten(kwargs.get("callbacks"))
        checkpoints = [each for each in callbacks if isinstance(each, tuner_utils.SaveBestEpoch)]
        if checkpoints:
            kwargs["callbacks"] = [watcher if each in checkpoints else each for each in callbacks]
        with watcher.joining(model):
            results = fit(hp, model, *args, **kwargs)
        self.model = model if watcher.model is None else watcher.model
        if isinstance(results, keras.callbacks.History):
            epoch = watcher.best_of_last_fit
            # If no epoch was seen to earn a score, only the last one's weights are at hand.
            last = {key: values[-1] for key, values in results.history.items() if len(values)}
            metrics = self._scores[results] = self._metrics(epoch.logs if epoch else last)
        else:
            metrics = self._metrics(results)
            epoch = watcher.best_that_scored(metrics.get(name, math.nan))
            if checkpoints and isinstance(results, dict) and name not in metrics:
                raise self._unscored(metrics, results, kwargs.get("validation_freq", 1))
            if name in metrics and not isinstance(results, list):  # A tensor would be refused.
                score = metrics[name]
                results = {name: score} | results if isinstance(results, dict) else score
        for checkpoint in checkpoints:  # It keeps the best of a trial's executions.
            if epoch is not None:
                self.model.set_weights(epoch.weights)
            checkpoint.set_model(self.model)
            with _saving_safely(self.model):
                checkpoint.on_epoch_end(0, metrics)
        return results

    def _metrics(self, results: Any) -> Metrics:
        """Reduce anything that `fit` or `run_trial` may return to a number for each metric."""
        objective = self._objective
        if isinstance(results, list):
            return _numbers(tuner_utils.average_metrics_dicts(map(self._metrics, results)))
        if isinstance(results, keras.callbacks.History):
            if results in self._scores:
                return self._scores[results]
            results = _best_row(results.history, objective)
        if not isinstance(results, dict):
            number = {objective.name: results} if hasattr(results, "__float__") else {}
            return {name: _finite_or_nan(value) for name, value in _numbers(number).items()}
        metrics = _numbers(results)
        score = {objective.name: _value(objective, metrics)} if objective.has_value(metrics) else {}
        return metrics | score

    def _unscored(self, metrics: Metrics, results: Any, frequency: Any) -> Any:
        """A wrong objective ends the search. Too few epochs, as Hyperband may give, end a trial."""
        tuner_utils.validate_trial_results([] if metrics else results, self._objective, "A trial")
        is_too_short = frequency != 1 and not any(name.startswith("val_") for name in metrics)
        kind = (
            kt.errors.FatalValueError
            if metrics and not is_too_short
            else kt.errors.FailedTrialError
        )
        return kind(
            f"Training does not report the objective {self._objective.name!r}. It reports "
            f"{sorted(metrics)}."
            + (f" No epoch is validated with validation_freq={frequency}." if is_too_short else "")
        )


@dataclass(frozen=True)
class _Epoch:
    logs: Metrics
    score: float
    weights: list[Any]


class _Watcher(keras.callbacks.Callback):
    """Keeps the best epoch by the objective or, if that is not logged, by each `val_` metric."""

    def __init__(self, objective: Any) -> None:
        super().__init__()
        self._objective = objective
        self._best: dict[str, _Epoch] = {}
        self._validated: list[Any] | None = None
        self.best_of_last_fit: _Epoch | None = None

    def joining(self, model: Any) -> contextlib.AbstractContextManager[None]:
        """Be the last callback of `model.fit`, even if the tuner's are not passed on to it."""
        if type(model).fit is not keras.Model.fit:
            return contextlib.nullcontext()
        plain_fit = model.fit

        def fit(*args: Any, **kwargs: Any) -> Any:
            callbacks = kwargs.get("callbacks") or []
            if isinstance(callbacks, list | tuple) and len(args) <= _ARGUMENTS_BEFORE_CALLBACKS:
                kwargs["callbacks"] = [*(each for each in callbacks if each is not self), self]
            return plain_fit(*args, **kwargs)

        return overridden(model, fit=fit)

    def best_that_scored(self, score: float) -> _Epoch | None:
        matches = (e for e in self._best.values() if math.isclose(e.score, score, rel_tol=1e-7))
        return next(matches, None)

    def on_train_begin(self, logs: Any = None) -> None:
        self.best_of_last_fit = None

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._validated = None

    def on_test_begin(self, logs: Any = None) -> None:
        # By the epoch's end, `EarlyStopping` or `SwapEMAWeights` may have put others in place.
        self._validated = self.model.get_weights() if self.model.built else None

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        objective, logs = self._objective, _numbers(logs or {})
        weights, self._validated = self._validated or self.model.get_weights(), None
        if objective.has_value(logs):
            now = _Epoch(logs, _value(objective, logs), weights)
            self.best_of_last_fit = self._better(now, self.best_of_last_fit)
            scores = {objective.name: now.score}
        else:
            scores = {name: value for name, value in logs.items() if name.startswith("val_")}
        for name, score in scores.items():
            self._best[name] = self._better(_Epoch(logs, score, weights), self._best.get(name))

    def _better(self, new: _Epoch, old: _Epoch | None) -> _Epoch:
        if old is None or math.isnan(old.score):
            return new
        return new if self._objective.better_than(new.score, old.score) else old


def _saving_safely(model: Any) -> contextlib.AbstractContextManager[None]:
    if getattr(type(model), "save_weights", None) is not keras.Model.save_weights:
        return contextlib.nullcontext()
    return overridden(model, save_weights=functools.partial(saving.save_weights, model))


def _best_row(columns: dict[str, Any], objective: Any) -> Metrics:
    """Return the best epoch of a history that was not watched."""
    # A column of `val_` metrics may be shorter than the others, so each length has its own rows.
    rows = []
    for length in {len(values) for values in columns.values()}:
        group = {name: values for name, values in columns.items() if len(values) == length}
        rows += [_numbers({name: group[name][i] for name in group}) for i in range(length)]
    sign = 1 if objective.direction == "min" else -1
    scored = [row for row in rows if math.isfinite(_value(objective, row))]
    everything = {name: value for row in rows for name, value in row.items()}
    return min(scored, key=lambda row: sign * _value(objective, row), default=everything)


def _numbers(logs: dict[str, Any]) -> Metrics:
    """Take the mean of a metric for each class, as keras-tuner does. Drop what is no number."""
    numbers = {}
    for name, value in logs.items():
        with contextlib.suppress(TypeError, ValueError):
            numbers[name] = float(np.mean(as_array(value)))
    return numbers


def _value(objective: Any, logs: Metrics) -> float:
    return _finite_or_nan(objective.get_value(logs)) if objective.has_value(logs) else math.nan


def _finite_or_nan(score: float) -> float:
    return score if math.isfinite(score) else math.nan
