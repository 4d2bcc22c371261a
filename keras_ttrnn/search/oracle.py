"""Make a stock oracle safe to kill, and keep it from trying a model twice.

This reaches into keras-tuner 1.4, which has no hooks for either. `setup.cfg` pins that version.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from keras_ttrnn.models.overriding import overridden
from keras_ttrnn.output import files
from keras_ttrnn.search.space import is_label

FINISHED = ("COMPLETED", "FAILED")

_DRAWS_PER_POINT = 20


@contextlib.contextmanager
def guarded(tuner: Any) -> Iterator[None]:
    oracle = tuner.oracle

    def save_oracle() -> None:
        write_json(oracle._get_oracle_fname(), oracle.get_state())

    def save_trial(trial: Any) -> None:
        write_json(Path(oracle._get_trial_dir(trial.trial_id), "trial.json"), trial.get_state())

    def save_tuner() -> None:
        save_oracle()
        write_json(tuner._get_tuner_fname(), tuner.get_state())

    _recover(oracle)
    points = max((len(entry.values) for entry in _ours(oracle)), default=1)
    with (
        overridden(tuner, save=save_tuner),
        overridden(
            oracle,
            save=save_oracle,
            _save_trial=save_trial,
            populate_space=functools.partial(_untried, oracle, oracle.populate_space),
            # It would take 20 repeats in a row for the end of the space, and miss the last points.
            _max_collisions=_DRAWS_PER_POINT * points,
        ),
    ):
        yield


def write_json(path: str | Path, content: Any) -> None:
    with files.replacing(Path(path)) as draft:
        draft.write_text(json.dumps(content))


def _recover(oracle: Any) -> None:
    """Queue exactly the trials that did not finish, wherever between two files a kill fell."""
    if not oracle.trials and Path(oracle._get_oracle_fname()).exists():
        oracle.reload()  # A tuner does this only if a file under its own id is there.
    oracle._retry_queue = []
    for trial in oracle.trials.values():
        oracle._record_values(trial)
        if trial.status not in FINISHED:
            trial.metrics = type(trial.metrics)()  # Or an old score would stand for new weights.
            oracle._retry_queue.append(trial.trial_id)


def _ours(oracle: Any) -> list[Any]:
    space = oracle.hyperparameters.space
    return [entry for entry in space if is_label(getattr(entry, "values", [None])[0])]


def _untried(oracle: Any, populate: Callable[[str], Any], trial_id: str) -> Any:
    """Move a repeated proposal to the nearest new size. `BayesianOptimization` makes many."""
    response = populate(trial_id)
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
