"""Find the best TT sizes for a classifier within a budget. Run the same command to resume."""

import argparse
import json
from pathlib import Path
from typing import Any

from keras_ttrnn.cli.options import add_classifier_flags, given, integer
from keras_ttrnn.cli.result import Result
from keras_ttrnn.output import files
from keras_ttrnn.tasks.model.classifier import Architecture
from keras_ttrnn.tasks.training.fitting import Recipe, accuracy
from keras_ttrnn.tt.layouts import LAYOUTS

_TUNERS = {"bayesian": "BayesianOptimization", "random": "RandomSearch"}
_DEFAULTS: dict[str, Any] = {"tuner": _TUNERS["bayesian"], "max_trials": 10}
_PROJECT = "trials"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_classifier_flags(parser)
    add("--units", type=integer(), help=f"width of the recurrent layer ({Architecture.units})")
    add("--max-params", type=integer(), help="the most parameters of the whole model")
    add("--max-operations", type=integer(), help="the most operations of one recurrent step")
    add("--cores", type=integer(), nargs="+", help="numbers of cores to try (2 3)")
    add("--ranks", type=integer(), nargs="+", help="ranks to try (1 2 3 4 6 8 12 16)")
    add("--layouts", choices=LAYOUTS, nargs="+", help="layouts to try (all)")
    add("--trials", type=integer(), help="models to train, earlier ones included (10)")
    add("--tuner", choices=_TUNERS, help="how to pick the next (bayesian)")
    add("--out", type=Path, metavar="DIR", default=Path("search"), help="for all files (search)")


def run(options: argparse.Namespace) -> Result:
    # These need the extra `tuning`, which the other commands do not.
    from keras_ttrnn.search.running import FILES, search_and_report
    from keras_ttrnn.search.settings import stored_settings
    from keras_ttrnn.search.tuner import kt
    from keras_ttrnn.tasks.hypermodel import ClassifierHyperModel

    names = "cell units reading epochs batch_size learning_rate seed"
    space = given(options, "max_params", "max_operations", "cores", "ranks", "layouts")
    hypermodel = ClassifierHyperModel(options.data, **given(options, *names.split()), **space)
    for name in FILES if options.data else ():
        files.refuse_overwriting(Path(options.data), options.out / name)
    files.prepare_folder(options.out)
    stored = stored_settings(options.out / _PROJECT)
    hypermodel.resume(stored)
    started = _DEFAULTS | stored
    kind = _TUNERS.get(options.tuner, started["tuner"])
    trials = options.trials or started["max_trials"]
    try:
        tuner = {name: getattr(kt, name) for name in _TUNERS.values()}[kind](
            hypermodel,
            "val_accuracy",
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
    score = accuracy(report.model, hypermodel.data.test, Recipe.batch_size)
    data: dict[str, Any] = {
        name: getattr(report, name) for name in ("trials", "best", "dense", "code")
    }
    return Result(
        {**data, "test_accuracy": score},
        [
            *report.blocks(),
            f"Its test accuracy is {score:.1%}. Saved {', '.join(FILES)} in {str(options.out)!r}.",
        ],
    )
