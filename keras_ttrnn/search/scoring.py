"""Run a trial: pair its score with the weights that earned it, and free its memory afterwards.

keras-tuner reads the score from what `fit` returns, and saves weights from a callback. The two
disagree if an epoch is not validated, or if `fit` scores the model by itself.
"""

import contextlib
import functools
import importlib
import io
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import extras, files
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.layers.backend.compat import BACKEND, KERAS_VERSION, keras, tensorflow, tree
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search.resuming import stopping_if_full
from keras_ttrnn.search.space import kt

tuner_utils = extras.require("keras_tuner.src.engine.tuner_utils", "tuning")

Metrics = dict[str, float]

_ARGUMENTS_BEFORE_CALLBACKS = 5  # Of `keras.Model.fit`.
_CPU = "/job:localhost/replica:0/task:0/device:CPU:0"
_XLA_CACHE_TYPE = "N10tensorflow14DeviceCompilerIN3xla15LocalExecutableENS1_11LocalClientEEE"
_XLA_CACHE = {"device": _CPU, "container": "localhost", "name": "xla_device_compiler"}


class TrialScorer:
    """Watches a tuner's trials. The user's `fit` and `run_trial` see the results that they expect.

    Attributes:
        model: The last that the current trial trained, if it did so through `HyperModel.fit`.
    """

    def __init__(self, tuner: kt.Tuner) -> None:
        self._tuner, self._objective = tuner, tuner.oracle.objective
        self._scores: dict[object, Metrics] = {}  # Of each `History` that was watched.
        self.model: keras.Model = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        tuner, hypermodel = self._tuner, self._tuner.hypermodel or kt.HyperModel()
        with (
            overridden(tuner, run_trial=functools.partial(self._run_trial, tuner.run_trial)),
            overridden(hypermodel, fit=functools.partial(self._fit, hypermodel.fit)),
        ):
            yield

    def _run_trial(self, run_trial: Callable[..., object], *args: object, **kwargs: Any) -> object:
        self._scores, self.model = {}, None
        with freeing_compiled_code(), stopping_if_full(self._tuner.project_dir):
            results = run_trial(*args, **kwargs)
        if results is None:  # It has updated the oracle itself, or keras-tuner will raise.
            return None
        metrics = self._metrics(results)
        if self._objective.name not in metrics:
            self._refuse_unscored(metrics, results, kwargs.get("validation_freq", 1))
        is_built = self.model is not None and self.model.built
        return metrics | ({"params": self.model.count_params()} if is_built else {})

    def _fit(
        self,
        fit: Callable[..., object],
        hp: kt.HyperParameters,
        model: keras.Model,
        *args: object,
        **kwargs: Any,
    ) -> object:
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
                self._refuse_unscored(metrics, results, kwargs.get("validation_freq", 1))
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

    def _refuse_unscored(self, metrics: Metrics, results: object, frequency: object) -> None:
        """A wrong objective ends the search. Too few epochs, as Hyperband may give, end a trial."""
        tuner_utils.validate_trial_results([] if metrics else results, self._objective, "A trial")
        is_too_short = frequency != 1 and not any(name.startswith("val_") for name in metrics)
        message = (
            f"Training does not report the objective {self._objective.name!r}. It reports "
            f"{sorted(metrics)}."
        )
        if is_too_short:
            message += f" No epoch is validated with validation_freq={frequency}."
        if metrics and not is_too_short:
            raise kt.errors.FatalValueError(message)
        raise kt.errors.FailedTrialError(message)


@dataclass(frozen=True)
class _Epoch:
    logs: Metrics
    score: float
    weights: list[Values]


class _Watcher(keras.callbacks.Callback):
    """Keeps the best epoch by the objective or, if that is not logged, by each `val_` metric."""

    def __init__(self, objective: kt.Objective) -> None:
        super().__init__()
        self._objective = objective
        self._best: dict[str, _Epoch] = {}
        self._validated: list[Values] | None = None
        self.best_of_last_fit: _Epoch | None = None

    def joining(self, model: keras.Model) -> contextlib.AbstractContextManager[None]:
        """Be the last callback of `model.fit`, even if the tuner's are not passed on to it."""
        if type(model).fit is not keras.Model.fit:
            return contextlib.nullcontext()
        plain_fit = model.fit

        def fit(*args: object, **kwargs: Any) -> object:
            callbacks = kwargs.get("callbacks") or []
            if isinstance(callbacks, list | tuple) and len(args) <= _ARGUMENTS_BEFORE_CALLBACKS:
                kwargs["callbacks"] = [*(each for each in callbacks if each is not self), self]
            return plain_fit(*args, **kwargs)

        return overridden(model, fit=fit)

    def best_that_scored(self, score: float) -> _Epoch | None:
        matches = (e for e in self._best.values() if math.isclose(e.score, score, rel_tol=1e-7))
        return next(matches, None)

    def on_train_begin(self, logs: Metrics | None = None) -> None:
        self.best_of_last_fit = None

    def on_epoch_begin(self, epoch: int, logs: Metrics | None = None) -> None:
        self._validated = None

    def on_test_begin(self, logs: Metrics | None = None) -> None:
        # By the epoch's end, `EarlyStopping` or `SwapEMAWeights` may have put others in place.
        self._validated = self.model.get_weights() if self.model.built else None

    def on_epoch_end(self, epoch: int, logs: Metrics | None = None) -> None:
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


def _saving_safely(model: keras.Model) -> contextlib.AbstractContextManager[None]:
    if getattr(type(model), "save_weights", None) is not keras.Model.save_weights:
        return contextlib.nullcontext()
    return overridden(model, save_weights=functools.partial(save_weights, model))


def _best_row(columns: Mapping[str, list[object]], objective: kt.Objective) -> Metrics:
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


def _numbers(logs: Mapping[str, object]) -> Metrics:
    """Take the mean of a metric for each class, as keras-tuner does. Drop what is no number."""
    numbers = {}
    for name, value in logs.items():
        with contextlib.suppress(TypeError, ValueError):
            numbers[name] = float(np.mean(as_array(value)))
    return numbers


def _value(objective: kt.Objective, logs: Metrics) -> float:
    return _finite_or_nan(objective.get_value(logs)) if objective.has_value(logs) else math.nan


def _finite_or_nan(score: float) -> float:
    return score if math.isfinite(score) else math.nan


def save_weights(model: keras.Model, path: str | Path) -> None:
    """Write what `model.save_weights` does. Go through memory: HDF5 can crash on a full disk."""
    if KERAS_VERSION == 2:  # Its checkpoints are not HDF5.
        keras.Model.save_weights(model, str(path))
        return
    library = importlib.import_module("keras.src.saving.saving_lib")
    store = library.H5IOStore(content := io.BytesIO(), mode="w")
    library._save_state(model, store, None, "", set())
    store.close()
    with files.replacing(Path(path)) as draft:
        draft.write_bytes(content.getbuffer())


@contextlib.contextmanager
def freeing_compiled_code() -> Iterator[None]:
    """Afterwards, free what TensorFlow keeps of a trial: about 30 MB for each compiled TT layer.

    That is its registered gradient functions and XLA's cache. `keras.backend.clear_session` frees
    neither. If TensorFlow's internals move, this does nothing and the search uses more memory.
    """
    if BACKEND != "tensorflow":
        yield
        return
    from keras_ttrnn.layers.engine import xla  # It imports TensorFlow.

    ops = importlib.import_module("tensorflow.python.framework.ops")
    gradients = getattr(getattr(ops, "_gradient_registry", None), "_registry", {})
    before = set(gradients)
    try:
        yield
    finally:
        xla.forget_programs()
        for name in gradients.keys() - before:
            if name.startswith("CustomGradient-"):  # Each holds on to a whole graph.
                del gradients[name]
        destroy_xla_cache()


def destroy_xla_cache() -> bool:
    """Return whether there was one. XLA evicts nothing, and compiles again what is still used."""
    tf, protos = tensorflow(), importlib.import_module("tensorflow.core.framework.tensor_pb2")
    # A resource is found by its name and the hash of its C++ type.
    code = int(tf.strings.to_hash_bucket(_XLA_CACHE_TYPE, 2**63 - 1))
    proto = protos.TensorProto(
        dtype="DT_RESOURCE", resource_handle_val=[{**_XLA_CACHE, "hash_code": code}]
    )
    with contextlib.suppress(tf.errors.OpError), tf.device(_CPU):
        handle = tf.io.parse_tensor(proto.SerializeToString(), tf.resource)
        tf.raw_ops.DestroyResourceOp(resource=handle, ignore_lookup_error=False)
        return True
    return False
