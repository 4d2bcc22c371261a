"""Run `keras-ttrnn search`."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from keras_ttrnn.cli.options import QUESTION_FLAGS, given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.output import files
from keras_ttrnn.tasks.model.space import BudgetError
from keras_ttrnn.tasks.training.metrics import ACCURACY, metric_of, naive_name, naive_scores, scores

_TUNERS = {"bayesian": "BayesianOptimization", "random": "RandomSearch"}
_TRIALS, _TRIALS_IN_BUDGET = 10, 12
_PROJECT = "trials"


def run(options: argparse.Namespace) -> Result:
    # These need the extra `tuning`, which the other commands do not.
    from keras_ttrnn.search.code import main_calls
    from keras_ttrnn.search.running import FILES, search_and_report
    from keras_ttrnn.search.settings import stored_settings
    from keras_ttrnn.search.tuner import kt
    from keras_ttrnn.tasks.hypermodel import BudgetHyperModel, TaskHyperModel

    names = ("cell", "units", "reading", "epochs", "batch_size", "learning_rate", "seed")
    space = given(options, "max_params", "max_operations", "cores", "ranks", "layouts")
    stored = stored_settings(options.out / _PROJECT)
    is_wide = stored.get("tries_dense") if "data" in stored else options.max_params
    arguments = options.data, given(options, *names, *QUESTION_FLAGS), space, stored
    try:
        hypermodel = (BudgetHyperModel if is_wide else TaskHyperModel)(*arguments)
    except BudgetError:
        if not options.units or "data" in stored:
            raise
        is_wide, hypermodel = False, TaskHyperModel(*arguments)  # It has still smaller trains.
    data, metric = hypermodel.data, metric_of(hypermodel.data)
    for name in FILES if options.data else ():
        files.refuse_overwriting(Path(options.data), options.out / name)
    files.prepare_folder(options.out)
    started: dict[str, Any] = {
        "tuner": _TUNERS["bayesian"],
        "max_trials": _TRIALS_IN_BUDGET if is_wide else _TRIALS,
    } | stored
    kind = _TUNERS.get(options.tuner, started["tuner"])
    trials = options.trials or started["max_trials"]
    try:
        tuner = {name: getattr(kt, name) for name in _TUNERS.values()}[kind](
            hypermodel,
            kt.Objective(hypermodel.objective, metric.direction),
            max_trials=trials,
            seed=hypermodel.settings["seed"] + 1,  # keras-tuner takes 0 for no seed.
            max_consecutive_failed_trials=trials + 1,
            directory=options.out,
            project_name=_PROJECT,
        )
    except (RuntimeError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The search in {str(options.out)!r} is damaged, or was made by another --tuner."
        ) from error
    report = search_and_report(tuner, (), {}, options.out)
    if report is None:
        return Result({}, ["This worker has finished. The chief writes the results."])
    if report.model is None:
        raise ValueError(f"The search in {str(options.out)!r} has lost the winner's weights.")
    report = dataclasses.replace(report, code=main_calls(report.model))
    score = float(scores(report.model, data, data.test).mean())
    naive = {"answer": naive_name(data), "score": float(naive_scores(data, data.test).mean())}
    no_trains = dict.fromkeys(("cores", "rank", "layout"))
    results: dict[str, Any] = {
        "trials": [no_trains | row for row in report.trials],
        "best": no_trains | report.best,
        "dense": report.dense,
        "code": report.code,
        "metric": metric.name,
        "test_score": score,
        **({"test_accuracy": score} if metric is ACCURACY else {}),
        "naive": naive,
    }
    around = "scales the inputs" if data.classes else "scales the inputs and outputs"
    if data.forecast_of is not None:
        around = "takes each feature's change, scales it, and adds the last value"
    wrapping = [] if data.is_text else [f"Around those layers, {FILES[0]} {around}."]
    ending = (
        f"Its test {metric.title} is {metric.form.format(score)}; that of {naive['answer']} is "
        f"{metric.form.format(naive['score'])}. Saved {', '.join(FILES)} in {str(options.out)!r}."
    )
    return Result(results | data.description(), [*data.notes, *report.blocks(), *wrapping, ending])
