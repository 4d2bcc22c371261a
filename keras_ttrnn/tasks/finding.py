"""Find the best model for some data, within a budget."""

import itertools
import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.reporting import engine_lines
from keras_ttrnn.search.report import BEST, FILES, Row, layer_calls
from keras_ttrnn.search.resuming import Settings, stopping_if_full, stored_settings, trial_file
from keras_ttrnn.search.running import TWIN, Search
from keras_ttrnn.search.scoring import freeing_compiled_code, save_weights
from keras_ttrnn.search.space import Trial, kt, nearest_first, recorded_count
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.tasks import judging
from keras_ttrnn.tasks.budget import BudgetError, in_words
from keras_ttrnn.tasks.evaluating import (
    PLOT,
    Evaluation,
    ScoredReport,
    about_training,
    saved_lines,
)
from keras_ttrnn.tasks.hypermodel import LIMITS, BudgetHyperModel, TaskHyperModel
from keras_ttrnn.tasks.sounds import with_all_clips
from keras_ttrnn.tasks.training import Candidate, calibrated, train

ORACLES = {"bayesian": "BayesianOptimization", "random": "RandomSearch"}  # keras-tuner's names.

_TRIALS, _TRIALS_IN_BUDGET = 10, 12
_PROJECT = "trials"
_SPACE = ("max_params", "max_operations", "cores", "ranks", "layouts")
_COST_HEADINGS = {"flash_bytes": "flash", "ram_bytes": "RAM", "instructions": "instructions"}
_RETRAINED = (
    "After that test, the winner was trained again on all recordings of the words, validation's "
    "and the test's included. That is the model that you get, and the one described below."
)


def find(
    data: object = None,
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
    front_end: Mapping[str, object] | None = None,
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
    given = {name: value for name, value in locals().items() if value is not None}
    given.pop("data", None)
    folder = None if out is None else Path(out)
    with tempfile.TemporaryDirectory() as scratch, engines_used() as engines:
        directory = folder or Path(scratch)
        stored = stored_settings(directory / _PROJECT)
        hypermodel = _hypermodel(data, given, stored)
        files.prepare([directory / name for name in (*FILES, PLOT)], inputs=[data, negatives])
        searcher = _Tuner(hypermodel, given, stored, directory)
        search = Search(searcher, (), {"verbose": 0})
        if (best := search.best_trial(searcher.name, stored)) is None:
            return None
        report = Finding(searcher, search, best, folder)
    report.engines = engines
    if folder:
        report.save(folder)
    judging.require_words_found(report.model, report, folder)
    return report


def _hypermodel(data: object, given: Settings, stored: Settings) -> TaskHyperModel:
    space = {name: given[name] for name in _SPACE if name in given}
    is_resumed, has_limits = "data" in stored, any(name in given for name in LIMITS[1:])
    if stored.get("tries_dense") if is_resumed else "max_params" in space or has_limits:
        try:
            return BudgetHyperModel(data, given, space, stored)
        except BudgetError:
            if "units" not in given or is_resumed or has_limits:
                raise
    return TaskHyperModel(data, given, space, stored)  # For one width, it has smaller trains too.


class _Tuner(kt.Tuner):
    """Tries the hypermodel's proposals first, shows progress, and enforces a device's limits."""

    def __init__(
        self, hypermodel: TaskHyperModel, given: Settings, stored: Settings, folder: Path
    ) -> None:
        kind, has_budget = given.get("tuner"), isinstance(hypermodel, BudgetHyperModel)
        if kind not in (None, *ORACLES):
            raise ValueError(f"`tuner` must be one of {tuple(ORACLES)}. Received: {kind!r}")
        started = stored["tuner"] if stored.get("tuner") in ORACLES.values() else None
        self.name = ORACLES[kind] if kind else started or ORACLES["bayesian"]
        usual = stored.get("max_trials", _TRIALS_IN_BUDGET if has_budget else _TRIALS)
        trials = arguments.integer("trials", given.get("trials", usual), 2**31)
        oracle = getattr(kt.oracles, f"{self.name}Oracle")(
            hypermodel.objective,
            max_trials=trials,
            seed=hypermodel.settings["seed"] + 1,  # keras-tuner takes 0 for no seed.
            max_consecutive_failed_trials=trials + 1,
        )
        self._stock_pick, oracle.populate_space = oracle.populate_space, self._next_trial
        try:
            super().__init__(oracle, hypermodel, directory=folder, project_name=_PROJECT)
        except (RuntimeError, KeyError, json.JSONDecodeError) as error:
            raise ValueError(
                f"The search in {str(folder)!r} is damaged, or was made by another --tuner."
            ) from error

    def run_trial(self, trial: Trial, **_: object) -> dict[str, float]:
        hypermodel, hp, is_twin = self.hypermodel, trial.hyperparameters, trial.trial_id == TWIN
        title = "the winner's dense twin" if is_twin else f"trial {int(trial.trial_id)}"
        epochs = hypermodel.candidate(hp).epochs_for(hypermodel.data)
        with progress.bar(title, epochs) as bar:
            model = hypermodel.build(hp)
            metrics: dict[str, float] = hypermodel.fit(hp, model, callbacks=[_advancing(bar)])
            score = hypermodel.task.metric.form.format(*metrics.values())
            bar.note(f"{model.count_params():,} parameters, validation {score}")
        if is_twin:
            return metrics
        save_weights(model, self._get_checkpoint_fname(trial.trial_id))
        if limits := hypermodel.limits:
            if not limits.allows(cost := self.cost_of(model)):
                raise kt.errors.FailedTrialError(f"Once trained, it takes {limits.in_words(cost)}.")
            metrics |= _costs(cost)
        return metrics

    def load_model(self, trial: Trial, weights: Path | None = None) -> keras.Model:
        model = self.hypermodel.build(trial.hyperparameters)
        try:
            status = model.load_weights(str(weights or self._get_checkpoint_fname(trial.trial_id)))
        except Exception as error:  # Keras, HDF5 and TensorFlow each have errors of their own.
            folder = str(self.directory)
            raise ValueError(f"The search in {folder!r} has lost the winner's weights.") from error
        if KERAS_VERSION == 2:
            status.expect_partial()  # The optimizer's weights are not needed.
        return model

    def retrained(self, trial: Trial, data: Dataset) -> keras.Model:
        """Return a trial's model, trained afresh on other data. That happens once."""
        folder = trial_file(self, trial, f"retrained_{data.digest(data.train)}")
        weights = folder / Path(self._get_checkpoint_fname(trial.trial_id)).name
        if not (done := folder / "done.json").exists():
            recipe = self.hypermodel.candidate(trial.hyperparameters)
            with (
                freeing_compiled_code(),
                stopping_if_full(self.project_dir),
                progress.bar("the winner, on all recordings", recipe.epochs_for(data)) as bar,
            ):
                model = self.hypermodel.build(trial.hyperparameters)
                train(model, data, recipe, [_advancing(bar)])
                folder.mkdir(exist_ok=True)
                save_weights(model, weights)
                files.write_json(done, {})
        return self.load_model(trial, weights)

    def cost_of(self, model: keras.Model) -> Cost:
        limits: Limits = self.hypermodel.limits
        return limits.cost_of(model, ExportData(self.hypermodel.data.train.x))

    def describe(self, trial: Trial) -> Row:
        names = _COST_HEADINGS if self.hypermodel.limits else ()
        choices: Row = self.hypermodel.choices(trial.hyperparameters)
        return choices | {name: recorded_count(trial, name) for name in names}

    def _next_trial(self, trial_id: str) -> Settings:
        """Return the first model that is new and fits: a proposal, or one near the tuner's pick."""
        tried = [trial.hyperparameters.values for trial in self.oracle.trials.values()]
        taken = set(map(self._candidate, tried))
        winners = [trial for trial in self.oracle.get_best_trials() if trial.status == "COMPLETED"]
        best = winners[0].hyperparameters.values if winners else None
        proposals = self.hypermodel.proposals(best, tried)
        for values in itertools.chain(proposals, self._near_the_stock_pick(trial_id)):
            values = self.hypermodel.completed(values)
            candidate = self._candidate(values)
            if candidate not in taken and self.hypermodel.fits(candidate):
                return {"status": "RUNNING", "values": values}
        return {"status": "STOPPED", "values": None}

    def _near_the_stock_pick(self, trial_id: str) -> Iterator[Settings]:
        """Yield the stock oracle's pick, and then every other point, the nearest sizes first."""
        space = self.oracle.get_space()
        pick = self._stock_pick(trial_id)["values"] or space.values
        values = {x.name: nearest_first(x.values, pick[x.name]) for x in space.space}
        for point in itertools.product(*values.values()):
            yield dict(zip(values, point, strict=True))

    def _candidate(self, values: Settings) -> Candidate:
        hp = self.oracle.get_space()
        hp.values = dict(values)
        return cast(Candidate, self.hypermodel.candidate(hp))


class Finding(ScoredReport):
    """What `find` found.

    Attributes:
        model: The winner. Its file also holds how its data is read.
        trials: For each: `trial`, `params`, its validation `score`, its sizes and its options.
        best: The winner's row of `trials`.
        test: The winner on the test set, as `evaluate` reports it.
        score: The winner's, on the test set. With few recordings, that is before it is retrained.
        baselines: The test score of each simple answer, by name.
        naive: The first of `baselines`.
        by_class: For each `class`: its test `examples`, and the winner's `recall` and `precision`.
        coverage: With `interval`: the share of the test targets within the winner's bounds.
        with_front_end: For recordings and a `device`: the winner's `flash_bytes` and `ram_bytes`
            with `audio`.
    """

    def __init__(self, tuner: _Tuner, search: Search, best: Trial, folder: Path | None) -> None:
        hypermodel: TaskHyperModel = tuner.hypermodel
        data, limits, notes = hypermodel.data, hypermodel.limits, []
        model = calibrated(tuner.load_model(best), data)
        if hypermodel.candidate(best.hyperparameters).kind == "dense":
            dense: Row | None = {"params": model.count_params(), "score": float(best.score)}
        else:
            dense = search.dense_baseline(best)
        self.test = Evaluation(hypermodel.task, model, hypermodel.baselines, data.test)
        super().__init__(hypermodel.task, self.test._graded, self.test._simple)
        if data.schema.has_few_clips:  # They are too few to leave any unused.
            again = tuner.retrained(best, whole := with_all_clips(data))
            if not limits or limits.allows(tuner.cost_of(again)):
                model, data, notes = again, whole, [_RETRAINED]
        if data.schema.is_stream:
            notes += judging.judge(model, data, hypermodel.false_alarms)
        self._search = search.report(best, tuner.describe, dense, layer_calls(model), model)
        self.model, self.trials, self.best = model, self._search.trials, self._search.best
        self.with_front_end: Cost | None = None
        if limits:
            cost = tuner.cost_of(model)  # Its trial may have run with no device.
            self.best |= _costs(cost)
            notes.append(f"In integers it takes {limits.in_words(cost)}.")
            self.with_front_end = cost.with_front_end
        self._data, self._folder, self._notes = data, folder, notes
        self._settings = hypermodel.settings

    def save(self, folder: Path) -> None:
        with files.replacing(folder / BEST) as draft:
            self.model.save(str(draft))
        self._search.save(folder)
        reporting.save_figure(self.figure(), folder / PLOT)

    def blocks(self) -> list[reporting.Block]:
        kind = ", a dense model," if self.best.get("kind") == "dense" else ""
        blocks: list[reporting.Block] = [
            *self._data.notes,
            self._table(),
            *engine_lines(self.engines),
            f"Trial {self.best['trial']}{kind} wins, with {self.best['params']:,} parameters:",
            *self._search.code,
            f"Around those layers, the model {self._task.around}.",
            *self.test.score_blocks("test "),
            *self._notes,
        ]
        if self._folder:
            blocks += saved_lines(self._data, (*FILES, PLOT), self._folder / BEST, True)
        return blocks

    def as_json(self) -> dict[str, object]:
        no_trains = dict.fromkeys(("cores", "rank", "layout"))
        return {
            **self._search.as_json(),
            "trials": [no_trains | row for row in self.trials],
            "best": no_trains | self.best,
            "with_front_end": self.with_front_end and _costs(self.with_front_end),
            "test_score": self.score,
            "joined_test_score": self.test.joined,
            **({"test_accuracy": self._graded.accuracy} if self.by_class else {}),
            "by_horizon": self.test.as_json()["by_horizon"],
            **super().as_json(),
            **about_training(self._data, self.model),
        }

    def figure(self) -> "reporting.Figure":
        """Return the plot of the winner on the test set."""
        return self.test.figure()

    def _table(self) -> reporting.Block:
        """Show each trial's options where they differ from the first's, and always `chrono`."""
        task, first, twin = self._task, self.trials[0] | {"chrono": False}, self._search.dense
        sizes = {"params": "parameters"} | {k: v for k, v in _COST_HEADINGS.items() if k in first}

        def cells(row: Row) -> list[str]:
            score = "failed" if row["score"] is None else task.metric.form.format(row["score"])
            return [*("" if row.get(name) is None else f"{row[name]:,}" for name in sizes), score]

        def words(row: Row) -> list[str]:
            changed = (name for name in options if row[name] != first[name])
            changes = ", ".join(x if row[x] is True else f"{x}={row[x]}" for x in changed)
            return [in_words(row, self._settings["cell"]), changes, "winner" * (row is self.best)]

        options = self._settings["options"]
        rows = [[row["trial"], *cells(row), *words(row)] for row in self.trials]
        if twin and self.best.get("kind") != "dense":
            rows.append(["", *cells(twin), "the winner's dense twin"])
        headings = ["trial", *sizes.values(), "validation", "model", "options" * bool(options), ""]
        return reporting.table(headings, rows, words=(len(sizes) + 2, len(sizes) + 3))


def _advancing(bar: progress.Bar) -> keras.callbacks.Callback:
    return keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: bar.advance())


def _costs(cost: Cost) -> dict[str, int]:
    return {name: getattr(cost, name) for name in _COST_HEADINGS}
