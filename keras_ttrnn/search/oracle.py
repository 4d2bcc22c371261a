"""Make a stock oracle safe to kill, and keep it from trying a model twice.

This reaches into keras-tuner 1.4, which has no hooks for either. `setup.cfg` pins that version.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from keras_ttrnn import files
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.search.saving import stopping_if_full
from keras_ttrnn.search.space import is_label
from keras_ttrnn.search.tuner import kt

_NOTE_OF_JAX = "\n--------------------\nFor simplicity"  # It follows the error in a traceback.

FINISHED = ("COMPLETED", "FAILED")

_DRAWS_PER_POINT = 20


@contextlib.contextmanager
def guarded(tuner: Any) -> Iterator[None]:
    """Do both for a user's tuner, which is already made."""
    oracle = tuner.oracle
    recover(oracle)
    points = max((len(entry.values) for entry in _ours(oracle)), default=1)
    with (
        overridden(tuner, save=functools.partial(save_tuner, tuner)),
        overridden(
            oracle,
            save=functools.partial(save_oracle, oracle),
            _save_trial=functools.partial(save_trial, oracle),
            populate_space=functools.partial(_untried, oracle, oracle.populate_space),
            # It would take 20 repeats in a row for the end of the space, and miss the last points.
            _max_collisions=_DRAWS_PER_POINT * points,
        ),
    ):
        yield


def save_oracle(oracle: Any) -> None:
    files.write_json(oracle._get_oracle_fname(), oracle.get_state())


def save_trial(oracle: Any, trial: Any) -> None:
    with stopping_if_full(oracle._project_dir):  # The tuner also calls this as part of a trial.
        path = Path(oracle._get_trial_dir(trial.trial_id), "trial.json")
        files.write_json(path, trial.get_state())


def save_tuner(tuner: Any) -> None:
    if isinstance(tuner.oracle, kt.Oracle):  # A worker has none of its own.
        save_oracle(tuner.oracle)
    files.write_json(tuner._get_tuner_fname(), tuner.get_state())


def quietly(populate: Callable[[str], Any], trial_id: str) -> Any:
    """The Bayesian fit to a few scores remarks on bounds that no user sets."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn.gaussian_process")
        return populate(trial_id)


def best_trial(oracle: Any) -> Any:
    best = oracle.get_best_trials(1)
    if not best or best[0].status != "COMPLETED":
        message = (best[0].message if best else None) or "its score was NaN"
        cause = message.partition(_NOTE_OF_JAX)[0].splitlines()[-1]
        raise ValueError(f"No trial finished with a score. The first: {cause}")
    return best[0]


def recover(oracle: Any) -> None:
    """Queue exactly the trials that did not finish, wherever between two files a kill fell."""
    if not oracle.trials and Path(oracle._get_oracle_fname()).exists():
        oracle.reload()  # A tuner does this only if a file under its own id is there.
    # Of equal scores the first wins, and files are loaded in no order.
    oracle.trials = {name: oracle.trials[name] for name in sorted(oracle.trials, key=int)}
    oracle._retry_queue, oracle.ongoing_trials = [], {}
    for folder in (project := Path(oracle._project_dir), *project.glob("trial_*")):
        files.remove_drafts(folder)
    for trial in oracle.trials.values():
        oracle._record_values(trial)
        if trial.status not in FINISHED:
            trial.metrics = type(trial.metrics)()  # Or an old score would stand for new weights.
            oracle._retry_queue.append(trial.trial_id)
    if isinstance(oracle, kt.oracles.GridSearchOracle):
        _recover_grid(oracle)


def _recover_grid(oracle: Any) -> None:
    """Its place in the grid is in none of its files, but follows from the trials."""
    place = functools.cmp_to_key(oracle._compare)
    trials = sorted(oracle.trials.values(), key=lambda trial: place(trial.hyperparameters.values))
    oracle.start_order = list(oracle.trials)
    oracle._ordered_ids = type(oracle._ordered_ids)()
    for trial in trials:
        oracle._ordered_ids.insert(trial.trial_id)
    oracle._populate_next = [trial.trial_id for trial in trials if trial.status in FINISHED]


def _ours(oracle: Any) -> list[Any]:
    return [entry for entry in oracle.hyperparameters.space if is_label(entry.default)]


def _untried(oracle: Any, populate: Callable[[str], Any], trial_id: str) -> Any:
    """Move a repeated proposal to the nearest new size. `BayesianOptimization` makes many."""
    response = quietly(populate, trial_id)
    values = response.get("values")
    if not values or "tuner/epochs" in values or not oracle._duplicate(values):
        return response  # Hyperband repeats a model in order to train it further.
    for entry in _ours(oracle):
        if values.get(entry.name) in entry.values:
            place = entry.values.index(values[entry.name])
            for index in sorted(range(len(entry.values)), key=lambda other: abs(other - place)):
                moved = {**values, entry.name: entry.values[index]}
                if not oracle._duplicate(moved):
                    return {**response, "values": moved}
    values = oracle._random_values()
    return {"status": "STOPPED" if values is None else "RUNNING", "values": values}
