"""Let a search stop at any moment, and resume with the settings that it started with.

This reaches into keras-tuner 1.4, which has no hooks for it. `setup.cfg` pins that version.
"""

import contextlib
import errno
import functools
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files, migrations
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search.space import Trial, choose, is_label, kt, nearest_first

Settings = dict[str, Any]

FINISHED = ("COMPLETED", "FAILED")

_SETTINGS = "settings.json"
# These may change on a resume. `choose` compares the space, and the digests cover the negatives.
_NOT_COMPARED = ("max_trials", "space", "negatives", "false_alarms", "interval", "device")
_DATA_DIGESTS = ("data", "validation_data")
_DRAWS_PER_POINT = 20
# TensorFlow and HDF5 raise errors of their own, which quote the system's message.
_NO_ROOM = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


class ResumableHyperModel(kt.HyperModel):
    """Takes each setting from its user, or else from the stored search, or else from the defaults.

    Args:
        given: The user's settings. None stands for one that was left out.
        space: The user's arguments of `choose`.
        stored: The settings of the search to resume, if they are known already.
    """

    def __init__(self, given: Settings, space: Settings, stored: Settings | None = None) -> None:
        super().__init__()
        self._given = {name: value for name, value in given.items() if value is not None}
        self._given_space = space
        self.resume(stored or {})

    def resume(self, stored: Settings) -> None:
        stored = stored if "data" in stored else {}  # Otherwise a user's hypermodel stored it.
        self.space = stored.get("space", self.default_space()) | self._given_space
        self.settings: Settings = self.prepare(stored, self._given) | {"space": self.space}

    def default_space(self) -> Settings:
        return {k: v for k, v in (choose.__kwdefaults__ or {}).items() if k != "other_params"}

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        """Set up the recipe and the data, and return all the settings that decide them."""
        raise NotImplementedError


def stored_settings(folder: Path) -> Settings:
    """Return nothing until there is a trial, so that a search that failed to start can change."""
    if not any(folder.glob("trial_*/trial.json")):
        return {}
    return migrations.search_settings(files.read_json(folder / _SETTINGS))


def store_settings(tuner: kt.Tuner, tuner_name: str, stored: Settings) -> None:
    """Record the search's settings. Refuse any that would mix its trials with another's."""
    hypermodel, oracle, folder = tuner.hypermodel, tuner.oracle, Path(tuner.project_dir)
    settings = {
        "tuner": tuner_name,
        "objective": f"{oracle.objective.direction} {oracle.objective.name}",
        "max_trials": oracle.max_trials,
        **(hypermodel.settings if isinstance(hypermodel, ResumableHyperModel) else {}),
    }
    if parts := getattr(oracle.objective, "name_to_direction", None):
        settings["objectives"] = parts
    settings = json.loads(json.dumps(settings, default=lambda value: np.asarray(value).tolist()))
    compared = [name for name in stored if name in settings and name not in _NOT_COMPARED]
    changed = [name for name in compared if stored[name] != settings[name]]
    if changed and set(changed) <= set(_DATA_DIGESTS):
        raise ValueError(
            f"The data changed since the search in {str(folder)!r} began ({changed[0]} was "
            f"{stored[changed[0]]} and is now {settings[changed[0]]}), so new scores would not "
            "compare with the old. Restore the data, or use another folder."
        )
    files.refuse_changed(folder, {name: stored[name] for name in changed}, settings)
    if hypermodel is not None:
        hypermodel.build(oracle.get_space())  # `choose` compares its points with the stored ones.
    files.write_json(folder / _SETTINGS, {**stored, **settings})


class DiskFullError(kt.errors.FatalError, OSError):
    """It ends the search. On any other error, keras-tuner would mark the trial as failed."""


@contextlib.contextmanager
def stopping_if_full(folder: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if cause := next((words for words in _NO_ROOM if words in str(error)), None):
            raise DiskFullError(
                f"The search in {str(folder)!r} cannot save its trial: {cause}. The finished "
                "trials are kept. Make room, and run it again to resume."
            ) from error
        raise


@contextlib.contextmanager
def guarded(tuner: kt.Tuner) -> Iterator[None]:
    """Make a tuner write its files atomically, and keep it from trying a model twice."""
    oracle = tuner.oracle

    def save_oracle() -> None:
        files.write_json(oracle._get_oracle_fname(), oracle.get_state())

    def save_tuner() -> None:
        save_oracle()
        files.write_json(tuner._get_tuner_fname(), tuner.get_state())

    def save_trial(trial: Trial) -> None:
        with stopping_if_full(tuner.project_dir):  # The tuner also calls this inside a trial.
            files.write_json(trial_file(tuner, trial, "trial.json"), trial.get_state())

    _recover(oracle)
    points = max((len(entry.values) for entry in _size_choices(oracle)), default=1)
    populate = functools.partial(_untried, oracle, oracle.populate_space)
    with (
        overridden(tuner, save=save_tuner),
        overridden(oracle, save=save_oracle, _save_trial=save_trial, populate_space=populate),
        # It would take 20 repeats in a row for the end of the space, and miss the last points.
        overridden(oracle, _max_collisions=_DRAWS_PER_POINT * points),
    ):
        yield


def trial_file(tuner: kt.Tuner, trial: Trial, name: str) -> Path:
    return Path(tuner.get_trial_dir(trial.trial_id), name)


def _recover(oracle: kt.Oracle) -> None:
    """Queue the trials that did not finish, even if the process died between two files."""
    if not oracle.trials and Path(oracle._get_oracle_fname()).exists():
        oracle.reload()  # A tuner does this only if a file under its own id is there.
    # The first of equal scores must win, and the files were loaded in any order.
    oracle.trials = {name: oracle.trials[name] for name in sorted(oracle.trials, key=int)}
    oracle._retry_queue, oracle.ongoing_trials = [], {}
    for folder in (project := Path(oracle._project_dir), *project.glob("trial_*")):
        files.remove_drafts(folder)
    for trial in oracle.trials.values():
        oracle._record_values(trial)
        if trial.status not in FINISHED:
            trial.metrics = type(trial.metrics)()  # Its old score is not that of its new weights.
            oracle._retry_queue.append(trial.trial_id)
    if isinstance(oracle, kt.oracles.GridSearchOracle):
        _recover_grid(oracle)


def _recover_grid(oracle: kt.Oracle) -> None:
    """Work out its place in the grid from the trials. keras-tuner does not save that."""
    place = functools.cmp_to_key(oracle._compare)
    trials = sorted(oracle.trials.values(), key=lambda trial: place(trial.hyperparameters.values))
    oracle.start_order = list(oracle.trials)
    oracle._ordered_ids = type(oracle._ordered_ids)()
    for trial in trials:
        oracle._ordered_ids.insert(trial.trial_id)
    oracle._populate_next = [trial.trial_id for trial in trials if trial.status in FINISHED]


def _size_choices(oracle: kt.Oracle) -> list[kt.engine.hyperparameters.HyperParameter]:
    return [entry for entry in oracle.hyperparameters.space if is_label(entry.default)]


def _untried(oracle: kt.Oracle, populate: Callable[[str], Settings], trial_id: str) -> Settings:
    """Move a repeated proposal to the nearest new size. `BayesianOptimization` makes many."""
    with warnings.catch_warnings():  # A Bayesian fit to few scores warns of bounds that it set.
        warnings.filterwarnings("ignore", module="sklearn.gaussian_process")
        response = populate(trial_id)
    values = response.get("values")
    if not values or "tuner/epochs" in values or not oracle._duplicate(values):
        return response  # Hyperband repeats a model in order to train it further.
    for entry in _size_choices(oracle):
        if values.get(entry.name) in entry.values:
            for size in nearest_first(entry.values, values[entry.name]):
                if not oracle._duplicate(moved := {**values, entry.name: size}):
                    return {**response, "values": moved}
    values = oracle._random_values()
    return {"status": "STOPPED" if values is None else "RUNNING", "values": values}
