"""Run a stock tuner, and save what it found."""

import contextlib
import copy
import functools
import json
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.models.expansion import with_twins
from keras_ttrnn.models.overriding import overridden
from keras_ttrnn.output import files, tables
from keras_ttrnn.search.code import constructor_calls
from keras_ttrnn.search.memory import released
from keras_ttrnn.search.oracle import guarded, write_json
from keras_ttrnn.search.report import Report, trial_rows
from keras_ttrnn.search.tuner import kt

BEST = "best.keras"
FILES = (BEST, "trials.csv", "pareto.png")


def run(
    tuner: Any,
    *args: Any,
    out: str | os.PathLike[str] | None = None,
    baseline: bool = True,
    **kwargs: Any,
) -> Report | None:
    """Call this in place of `tuner.search`, and call it again to resume.

    It prints the trials and the winner's code, and saves `best.keras`, `trials.csv` and
    `pareto.png`. It returns the report, or None in a worker of a search across processes.

    Args:
        tuner: A `RandomSearch`, `Hyperband` or `BayesianOptimization`.
        *args, **kwargs: Those of `tuner.search`, which it passes to `fit`.
        out: The folder for the three files. Default: the tuner's project folder.
        baseline: Whether to train the winner's dense twin too, with the same arguments.
    """
    report = search_and_report(tuner, args, kwargs, Path(out or tuner.project_dir), baseline)
    if report is not None:
        tables.show(report.blocks())
    return report


def search_and_report(
    tuner: Any, args: tuple[Any, ...], kwargs: dict[str, Any], out: Path, baseline: bool = True
) -> Report | None:
    hypermodel, oracle = tuner.hypermodel, tuner.oracle
    is_worker = not isinstance(oracle, kt.Oracle)
    files.prepare_folder(out)
    fit = functools.partial(_scored_fit, hypermodel.fit, oracle.objective)
    with overridden(hypermodel, fit=fit), contextlib.nullcontext() if is_worker else guarded(tuner):
        if not is_worker:
            _refuse_changes(tuner)
        tuner.search(*args, **kwargs)
        if is_worker:
            return None
        trials, best = trial_rows(oracle), _best_trial(oracle)
        dense = _baseline(tuner, best, args, kwargs) if baseline else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping variable loading for optimizer")
        model = tuner.load_model(best)
    with files.replacing(out / BEST) as draft:
        model.save(str(draft))
    (winner,) = (row for row in trials if row["trial"] == best.trial_id)
    objective = oracle.objective
    report = Report(
        objective.name, objective.direction, trials, winner, dense, constructor_calls(model), model
    )
    report.write_csv(out / FILES[1])
    report.plot(out / FILES[2])
    return report


def _scored_fit(
    fit: Callable[..., Any], objective: Any, hp: Any, model: Any, *args: Any, **kwargs: Any
) -> dict[str, float]:
    """Return the metrics of the best epoch that has a number, and the model's size."""
    with released():
        results = fit(hp, model, *args, **kwargs)
    if isinstance(results, keras.callbacks.History):
        columns = results.history
        epochs = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)
        ]
    else:
        epochs = [results if isinstance(results, dict) else {objective.name: results}]
    if not epochs or not objective.has_value(epochs[0]):
        raise kt.errors.FatalValueError(
            f"Training does not report the objective {objective.name!r}. It reports "
            f"{sorted(epochs[0] if epochs else [])}."
        )
    sign = 1 if objective.direction == "min" else -1
    finite = [logs for logs in epochs if math.isfinite(objective.get_value(logs))]
    best = min(finite, key=lambda logs: sign * objective.get_value(logs), default=None)
    metrics = (
        {objective.name: math.nan}
        if best is None
        else {**best, objective.name: objective.get_value(best)}
    )
    return {
        **{name: float(value) for name, value in metrics.items()},
        "params": model.count_params(),
    }


def _refuse_changes(tuner: Any) -> None:
    """Refuse to mix the trials of one search with those of another."""
    tuner.hypermodel.build(
        tuner.oracle.get_space()
    )  # `choose` compares its points with the stored.
    objective, path = tuner.oracle.objective, Path(tuner.project_dir, "settings.json")
    settings = {
        "tuner": type(tuner).__name__,
        "objective": f"{objective.direction} {objective.name}",
        **getattr(tuner.hypermodel, "settings", {}),
    }
    settings = json.loads(json.dumps(settings))
    if not tuner.oracle.trials or not path.exists():
        write_json(path, settings)
    files.refuse_changed(path.parent, json.loads(path.read_text()), settings)


def _best_trial(oracle: Any) -> Any:
    best = oracle.get_best_trials(1)
    if not best or best[0].status != "COMPLETED":
        message = (best[0].message if best else None) or "its score was NaN"
        raise ValueError(f"No trial finished with a score. The first: {message.splitlines()[-1]}")
    return best[0]


def _baseline(
    tuner: Any, best: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any] | None:
    """Train the winner's dense twin from Keras's own initial weights, once for the search."""
    path = Path(tuner.project_dir, "baseline.json")
    if path.exists():
        return dict(json.loads(path.read_text()))
    model = tuner._try_build(best.hyperparameters)
    try:
        dense = with_twins(model, lambda *_: None)
    except (TypeError, ValueError):
        warnings.warn("Only a model that starts with `keras.Input` gets a baseline.", stacklevel=4)
        return None
    if getattr(model, "optimizer", None) is not None:
        dense.compile_from_config(model.get_compile_config())
    kwargs = {**kwargs, "callbacks": copy.deepcopy(kwargs.get("callbacks", []))}
    if isinstance(tuner, kt.Hyperband):
        kwargs["epochs"] = tuner.oracle.max_epochs
    metrics = tuner.hypermodel.fit(best.hyperparameters, dense, *args, **kwargs)
    score = metrics[tuner.oracle.objective.name]
    result = {"params": metrics["params"], "score": None if math.isnan(score) else score}
    write_json(path, result)
    return result
