"""Find the best model for some data, within a budget."""

import contextlib
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from keras_ttrnn import files, reporting
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.reporting import BaseReport, engine_lines
from keras_ttrnn.search import report as trials_report
from keras_ttrnn.search.code import main_calls
from keras_ttrnn.search.oracle import best_trial, recover
from keras_ttrnn.search.resuming import Settings, refuse_changes, stored_settings
from keras_ttrnn.search.running import BEST, FILES
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.tasks.budget import BudgetError, in_words
from keras_ttrnn.tasks.by_class import accuracy_of, class_blocks
from keras_ttrnn.tasks.copies import calibrated
from keras_ttrnn.tasks.evaluating import PLOT, Evaluation
from keras_ttrnn.tasks.hypermodel import LIMITS, BudgetHyperModel, TaskHyperModel
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.results import (
    about_data,
    about_stream,
    interval_lines,
    naming_engines,
    next_commands,
)
from keras_ttrnn.tasks.searching.tuner import COSTS, ORACLES, Tuner
from keras_ttrnn.tasks.streams import judging
from keras_ttrnn.tasks.streams.few_clips import with_all_clips

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRIALS, _TRIALS_IN_BUDGET = 10, 12
_PROJECT = "trials"
_RETRAINED = (
    "After that test, the winner was trained again on all recordings of the words, validation's "
    "and the test's included. That is the model that you get, and the one described below."
)
_FILES = (*FILES, PLOT)


@naming_engines
def find(
    data: Any = None,
    *,
    target: str | None = None,
    window: int | None = None,
    horizon: int | Sequence[int] | None = None,
    group: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    known: str | Sequence[str] | None = None,
    interval: float | None = None,
    target_is: str | None = None,
    stream: bool | None = None,
    front_end: Mapping[str, Any] | None = None,
    negatives: str | os.PathLike[str] | None = None,
    false_alarms: float | None = None,
    max_params: int | None = None,
    max_operations: int | None = None,
    device: str | None = None,
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    max_instructions: int | str | None = None,
    trials: int | None = None,
    cell: str | None = None,
    reading: str | None = None,
    units: int | None = None,
    cores: Sequence[int] | None = None,
    ranks: Sequence[int] | None = None,
    layouts: Sequence[str] | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    seed: int | None = None,
    tuner: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> "Finding | None":
    """Train models on `data`, choose one on its validation part, and test that one.

    The arguments are the flags of `keras-ttrnn search`. One that is left out is that of the search
    in `out`, if there is one, or else the default. It needs the extra `tuning`.

    Args:
        data: A path, a DataFrame or `(x, y)`. Default: scikit-learn's handwritten digits.
        target: The column of a table to predict.
        window: From this many rows.
        horizon: This many rows ahead, or each of a range. Default: 1, or 0 for a class.
        group: The columns that tell one series from another.
        time: The columns that order the rows.
        ignore: The columns not to read.
        known: The columns whose future values you have, such as a planned price. A forecast reads
            them at each horizon.
        interval: A share such as 0.8. Each answer that is a number then has a low and a high
            bound, which hold that share of the validation targets.
        target_is: "class" or "number", where the values alone would mislead.
        stream: Whether a classifier is to run on without resets. Default: for recordings and
            for windows of a table.
        front_end: How recordings become frames, or how an array's frames were made: any of `rate`
            (16000), `window` (30) and `hop` (20) in ms, `bands` (40) and `range` ((20, 7600)).
        negatives: Audio in which no word is said, or an `.npy` file of its frames.
        false_alarms: How many an hour the detector's threshold may allow. Default: 1.
        max_params: Of the whole model. With it, dense models and widths are searched too.
        max_operations: Of one recurrent step.
        device: As for `export_c`. Each trial then has its costs as C in integers.
        max_flash, max_ram: In bytes, or as "12K". They are a budget, as `max_params` is.
        max_instructions: Of one step, likewise.
        trials: The models to train, earlier ones included. Default: 12 in a budget, or else 10.
        cell: "lstm", "gru" or "rnn".
        reading: How an image becomes steps: by "rows", by "pixels", or "permuted".
        units: The only width to try. Default: 256, unless there is a budget.
        cores, ranks, layouts: The values to try.
        epochs, batch_size, learning_rate, seed: Of each trial.
        tuner: "bayesian" or "random". It picks trials once a budget's own are done.
        out: A folder for `best.keras`, the plots and the trials. The same call then resumes.

    Returns:
        The report, or None in a worker of a search across processes.

    Raises:
        ValueError: If the winner's detector finds no word. `out` is written first, and the error
            has the `report`.
    """
    given: Settings = {"target": target, "window": window, "horizon": horizon, "group": group}
    given |= {"time": time, "ignore": ignore, "target_is": target_is}
    given |= {"known": known, "interval": interval}
    given |= {"cell": cell, "units": units, "reading": reading, "seed": seed}
    given |= {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
    given |= {"stream": stream, "front_end": front_end, "negatives": negatives}
    given |= {"false_alarms": false_alarms, "device": device, "max_flash": max_flash}
    given |= {"max_ram": max_ram, "max_instructions": max_instructions}
    space: Settings = {"max_params": max_params, "max_operations": max_operations}
    space |= {"cores": cores, "ranks": ranks, "layouts": layouts}
    space = {name: value for name, value in space.items() if value is not None}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stored = stored_settings(folder / _PROJECT)
        hypermodel = _hypermodel(data, given, space, stored)
        files.prepare([folder / name for name in _FILES], inputs=[data, negatives])
        searcher = _tuner(hypermodel, tuner, trials, folder, stored)
        searcher.search(verbose=0)
        if not isinstance(searcher.oracle, kt.Oracle):  # A worker has only a line to the chief's.
            return None
        report = _finding(searcher, None if out is None else folder)
    if out is not None:
        report.save()
    judging.require_words_found(report.model, report, None if out is None else folder)
    return report


def _hypermodel(data: Any, given: Settings, space: Settings, stored: Settings) -> TaskHyperModel:
    is_resumed = "data" in stored
    has_limits = any(given[name] is not None for name in LIMITS[1:])
    if stored.get("tries_dense") if is_resumed else "max_params" in space or has_limits:
        try:
            return BudgetHyperModel(data, given, space, stored)
        except BudgetError:
            if not given["units"] or is_resumed or has_limits:
                raise
    return TaskHyperModel(data, given, space, stored)  # Of one width, it has still smaller trains.


def _tuner(
    hypermodel: TaskHyperModel, kind: str | None, trials: int | None, folder: Path, stored: Settings
) -> Tuner:
    if kind not in (None, *ORACLES):
        raise ValueError(f"`tuner` must be one of {tuple(ORACLES)}. Received: {kind!r}")
    started = (each for each in ORACLES.values() if each.name == stored.get("tuner"))
    oracle = ORACLES[kind] if kind else next(started, ORACLES["bayesian"])
    if trials is None:
        has_budget = isinstance(hypermodel, BudgetHyperModel)
        trials = stored.get("max_trials", _TRIALS_IN_BUDGET if has_budget else _TRIALS)
    trials = arguments.integer("trials", trials, 2**31)
    try:
        tuner = Tuner(
            oracle(hypermodel, trials), hypermodel, directory=folder, project_name=_PROJECT
        )
    except (RuntimeError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The search in {str(folder)!r} is damaged, or was made by another --tuner."
        ) from error
    if isinstance(tuner.oracle, kt.Oracle):
        recover(tuner.oracle)
        refuse_changes(tuner, stored, oracle.name)
    return tuner


def _finding(tuner: Tuner, folder: Path | None) -> "Finding":
    hypermodel, best = tuner.hypermodel, best_trial(tuner.oracle)
    try:
        model = tuner.load_model(best)
    except Exception as error:  # Keras, HDF5 and TensorFlow each have errors of their own.
        raise ValueError(f"The search in {str(folder)!r} has lost the winner's weights.") from error
    model = calibrated(model, hypermodel.data)
    rows = trials_report.trial_rows(tuner.oracle, hypermodel.choices)
    for row in rows if hypermodel.limits else ():
        metrics = tuner.oracle.trials[row["trial"]].metrics
        row |= {x: round(metrics.get_last_value(x)) if metrics.exists(x) else None for x in COSTS}
    (row,) = (row for row in rows if row["trial"] == best.trial_id)
    is_dense = row.get("kind") == "dense"  # Then it is its own twin.
    dense = (
        {name: row[name] for name in ("params", "score")} if is_dense else tuner.dense_twin(best)
    )
    data, limits, notes = hypermodel.data, hypermodel.limits, []
    test = Evaluation(hypermodel.task, model, hypermodel.baselines, data.test)
    if data.schema.has_few_clips:  # They are too few to leave any unused.
        again = tuner.retrained(best, whole := with_all_clips(data))
        if not limits or limits.allows(limits.cost_of(again, hypermodel.examples)):
            model, data, notes = again, whole, [_RETRAINED]
    objective, code = hypermodel.objective, main_calls(model)
    trials = trials_report.Report(
        objective.name, objective.direction, rows, row, dense, code, model
    )
    notes += judging.judge(model, data, hypermodel.false_alarms) if data.schema.is_stream else []
    total = None
    if limits:
        cost = limits.cost_of(model, hypermodel.examples)  # Its trial may have had no device.
        row |= {name: getattr(cost, name) for name in COSTS}
        notes.append(f"In integers it takes {limits.in_words(cost)}.")
        total = cost.with_front_end
    return Finding(data, trials, test, folder, notes, total)


@dataclass(repr=False)
class Finding(BaseReport):
    """What `find` found."""

    _data: Dataset
    _search: trials_report.Report
    test: Evaluation
    """The winner on the test set."""
    _folder: Path | None
    _notes: list[str]
    with_front_end: Cost | None = None
    """For recordings and a `device`: the winner's `flash_bytes` and `ram_bytes` with `audio`."""

    def __post_init__(self) -> None:
        self.model: keras.Model = self._search.model
        """The winner. Its file also holds how its data is read."""
        self.trials = self._search.trials
        """For each: `trial`, `params`, its validation `score`, its sizes and its options."""
        self.best = self._search.best
        """The winner's row of `trials`."""
        self.score = self.test.score
        """The winner's, on the test set. With few recordings, that is before it is retrained."""
        self.baselines = self.test.baselines
        """The test score of each simple answer, by name."""
        self.naive = self.test.naive
        """The first of `baselines`."""
        self.by_class = self.test.by_class
        """For each `class`: its test `examples`, and the winner's `recall` and `precision`."""
        self.coverage = self.test.coverage
        """With `interval`: the share of the test targets that lie within the winner's bounds."""

    def save(self) -> None:
        assert self._folder
        with files.replacing(self._folder / BEST) as draft:
            self.model.save(str(draft))
        self._search.write_csv(self._folder / FILES[1])
        self._search.plot(self._folder / FILES[2])
        reporting.save_figure(self.figure(), self._folder / PLOT)

    def blocks(self) -> list[str | Table]:
        task, best = task_of(self._data.schema), self.best
        kind = ", a dense model," if best.get("kind") == "dense" else ""
        blocks: list[str | Table] = [
            *self._data.notes,
            self._table(),
            *engine_lines(self.engines),
            f"Trial {best['trial']}{kind} wins, with {best['params']:,} parameters:",
            *self._search.code,
            f"Around those layers, the model {task.around}.",
            self.test.table(f"test {task.metric.title}"),
            self.test.sentence(),
            *class_blocks(self.by_class, "test examples"),
            *interval_lines(self._data.schema, self.coverage),
            *self._notes,
        ]
        if self._folder:
            blocks.append(f"Saved {', '.join(_FILES)} in {str(self._folder)!r}.")
            blocks.append(next_commands(self._data, self._folder / BEST))
        return blocks

    def as_json(self) -> dict[str, Any]:
        test, no_trains = self.test.as_json(), dict.fromkeys(("cores", "rank", "layout"))
        total, accuracy = self.with_front_end, accuracy_of(self.by_class, self._data.test.y.size)
        return {
            "trials": [no_trains | row for row in self.trials],
            "best": no_trains | self.best,
            "with_front_end": total and {name: getattr(total, name) for name in COSTS},
            "dense": self._search.dense,
            "code": self._search.code,
            "engines": self.engines,
            "test_score": self.score,
            "coverage": self.coverage,
            "joined_test_score": self.test.joined,
            "stream": about_stream(self.model),
            **({"test_accuracy": accuracy} if self.by_class else {}),
            "by_class": self.by_class,
            **{name: test[name] for name in ("metric", "naive", "baselines", "by_horizon")},
            **about_data(self._data),
        }

    def figure(self) -> "Figure":
        """Return the plot of the winner on the test set."""
        return self.test.figure()

    def _table(self) -> Table:
        """Give each trial's options where they differ from the first's."""
        task, first, twin = task_of(self._data.schema), self.trials[0], self._search.dense
        options = [name for name in (*task.options("rows"), "triple_rate") if name in first]
        sizes = {"params": "parameters"} | {x: COSTS[x] for x in COSTS if x in first}

        def cells(row: trials_report.Row) -> list[str]:
            score = "failed" if row["score"] is None else task.metric.form.format(row["score"])
            return [*("" if row.get(name) is None else f"{row[name]:,}" for name in sizes), score]

        def changes(row: trials_report.Row) -> str:
            changed = [name for name in dict.fromkeys(options) if row[name] != first[name]]
            return ", ".join(
                name if row[name] is True else f"{name}={row[name]}" for name in changed
            )

        rows = [
            [row["trial"], *cells(row), in_words(row), changes(row), "winner" * (row is self.best)]
            for row in self.trials
        ]
        if twin and self.best.get("kind") != "dense":
            rows.append(["", *cells(twin), "the winner's dense twin"])
        headings = ["trial", *sizes.values(), "validation", "model", "options" * bool(options), ""]
        return reporting.table(headings, rows, words=(len(sizes) + 2, len(sizes) + 3))
