"""What a search started with. It resumes with that, whatever the defaults have become."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files
from keras_ttrnn.search.space import choose
from keras_ttrnn.search.tuner import kt

Settings = dict[str, Any]

_FILE = "settings.json"
# `choose` compares the points of a space, and the digests hold the negatives.
_NOT_COMPARED = ("max_trials", "space", "negatives", "false_alarms", "interval", "device")
_DIGESTS = ("data", "validation_data")
# The space of a search that does not record one.
_FIRST_SPACE = {
    "cores": [2, 3],
    "ranks": [1, 2, 3, 4, 6, 8, 12, 16],
    "layouts": ["merged", "gate_core", "per_gate"],
    "rank_per_bond": False,
    "vary_factors": True,
}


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
        stored = stored if "data" in stored else {}  # Or it is another hypermodel's.
        space = stored.get("space", _FIRST_SPACE) if stored else self.default_space()
        self.space = space | self._given_space
        self.settings: Settings = self.prepare(stored, self._given) | {"space": self.space}

    def default_space(self) -> Settings:
        return {k: v for k, v in (choose.__kwdefaults__ or {}).items() if k != "other_params"}

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        """Set up the recipe and the data, and return all that decides them."""
        raise NotImplementedError


def stored_settings(folder: Path) -> Settings:
    """Return none until there is a trial, so that a search that could not start binds nobody."""
    return files.read_json(folder / _FILE) if any(folder.glob("trial_*/trial.json")) else {}


def refuse_changes(tuner: Any, stored: Mapping[str, Any], tuner_name: str) -> None:
    """Refuse to mix the trials of one search with those of another, and record this one's."""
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
    if changed and set(changed) <= set(_DIGESTS):
        raise ValueError(
            f"The data changed since the search in {str(folder)!r} began ({changed[0]} was "
            f"{stored[changed[0]]} and is now {settings[changed[0]]}), so new scores would not "
            "compare with the old. Restore the data, or use another folder."
        )
    files.refuse_changed(folder, {name: stored[name] for name in changed}, settings)
    if hypermodel is not None:
        hypermodel.build(oracle.get_space())  # `choose` compares its points with the stored.
    files.write_json(folder / _FILE, {**stored, **settings})
