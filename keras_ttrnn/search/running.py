"""Run a stock tuner, and save what it found."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from keras_ttrnn import files, reporting
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search import arguments, winner
from keras_ttrnn.search import resuming as settings
from keras_ttrnn.search.baseline import dense_baseline
from keras_ttrnn.search.code import constructor_calls
from keras_ttrnn.search.oracle import FINISHED, best_trial, guarded
from keras_ttrnn.search.report import Report, trial_rows
from keras_ttrnn.search.scoring import Scorer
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

    It moves a repeated proposal to the nearest untried size, writes the tuner's files atomically,
    and on TensorFlow frees each trial's compiled code; memory still grows by about 9 MB a trial.
    `Hyperband` stops when it has no new point to draw, so give it a space of a few dozen.

    The model has the weights of the best epoch that logged its score, or else those that `fit`
    left. With `executions_per_trial` it is the best execution. It is saved uncompiled if Keras
    could not load its loss or a metric. A tuner with its own `run_trial` needs a `load_model` that
    works, and on Keras 2 a model that a generator feeds must start with `keras.Input`.

    If you resume with other arrays or plain arguments, earlier trials keep their scores, with a
    warning, and an earlier winner keeps the baseline that it has or gets none. Datasets, generators
    and callbacks cannot be compared, so a baseline trained on them later comes with a warning.

    Args:
        tuner: Any of keras-tuner's for Keras models, or a subclass.
        *args, **kwargs: Those of `tuner.search`, which it passes to `fit`.
        out: The folder for the three files. Default: the tuner's project folder.
        baseline: Whether to train the winner's dense twin too, as the winner was trained. It
            needs a Sequential or functional model from a hypermodel.
    """
    report = _search_and_report(tuner, args, kwargs, Path(out or tuner.project_dir), baseline)
    if report is not None:
        reporting.show(report.blocks())
    return report


def _search_and_report(
    tuner: Any, args: tuple[Any, ...], kwargs: dict[str, Any], out: Path, baseline: bool
) -> Report | None:
    oracle, scorer = tuner.oracle, Scorer(tuner)
    files.prepare_folder(out)
    stored = settings.stored_settings(Path(tuner.project_dir))
    if isinstance(tuner.hypermodel, settings.ResumableHyperModel):
        tuner.hypermodel.resume(stored)
    now = arguments.digests(tuner, args, kwargs)
    if not isinstance(oracle, kt.Oracle):  # A worker has only a line to the chief's.
        _search(tuner, scorer, now, args, kwargs)
        return None
    with guarded(tuner):
        settings.refuse_changes(tuner, stored, type(tuner).__name__)
        _warn_of_other_arguments(tuner, now)
        _search(tuner, scorer, now, args, kwargs)
    trials, best = trial_rows(oracle), best_trial(oracle)
    model, dense, code = None, None, []
    with _or_warn(f"{BEST} is not written"):
        model = winner.load(tuner, best)
        winner.save(model, out / BEST)
    with _or_warn("The winner's code is not shown"):
        code = [] if model is None else constructor_calls(model)
    (row,) = (row for row in trials if row["trial"] == best.trial_id)
    if baseline:
        with _or_warn("There is no dense baseline"), scorer.installed():
            dense = dense_baseline(tuner, scorer, best, now, args, kwargs)
    report = Report(
        oracle.objective.name, oracle.objective.direction, trials, row, dense, code, model
    )
    report.write_csv(out / FILES[1])
    report.plot(out / FILES[2])
    return report


def _search(
    tuner: Any,
    scorer: Scorer,
    now: arguments.Digests,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> None:
    end_trial = tuner.on_trial_end

    def on_trial_end(trial: Any) -> None:
        arguments.record(tuner, trial, now)
        if trial.status == "COMPLETED":
            winner.record_shapes(scorer.model, tuner, trial)
        end_trial(trial)

    with scorer.installed(), overridden(tuner, on_trial_end=on_trial_end):
        tuner.search(*args, **kwargs)


def _warn_of_other_arguments(tuner: Any, now: arguments.Digests) -> None:
    finished = (trial for trial in tuner.oracle.trials.values() if trial.status in FINISHED)
    records = (arguments.recorded(tuner, trial) or now for trial in finished)
    if changed := {name for then in records for name in arguments.changed(then, now)}:
        warnings.warn(
            f"Earlier trials in {tuner.project_dir!r} had other values of {sorted(changed)}. They "
            "keep their scores. To train them again, use another directory.",
            stacklevel=4,
        )


@contextlib.contextmanager
def _or_warn(loss: str) -> Iterator[None]:
    """Let no fault in a user's model or tuner cost the report of trials that took hours."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"{loss}. {type(error).__name__}: {error}", stacklevel=5)
