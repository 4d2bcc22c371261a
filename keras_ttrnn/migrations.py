"""Bring what users stored with a release up to today's form.

The rest of the package knows only today's form. Each reader of a stored model, checkpoint or search
passes what it has read through one function here.
"""

import importlib
import re
import sys
from collections.abc import Mapping
from typing import Any

# Models

_MOVED_MODULES = {
    "layers.ge2e": "speaker.layers",
    "layers.mel": "speaker.layers",
    "models.subclassed": "models.twins",
    "speaker.model.ge2e": "speaker.layers",
    "speaker.model.mel": "speaker.layers",
    "layers.modrelu": "layers.simple_rnn",
    "layers.permutation": "tasks.layers",
    "tasks.model.convolution": "tasks.layers",
    "tasks.model.permutation": "tasks.layers",
    "tasks.model.readings": "tasks.layers",
    "tasks.model.windows": "tasks.layers",
}


def keep_moved_modules() -> None:
    """Give moved modules their stored names too: Keras 2 imports the module that a file names."""
    for stored, current in _MOVED_MODULES.items():
        sys.modules[f"{__package__}.{stored}"] = importlib.import_module(f"{__package__}.{current}")


# Descriptions of data, which a model's first layer holds

# How every release read a table: with none of these checks, and in one code page unless Unicode.
_RELEASED_READER = {
    "skipped_checks": ["units", "gap_codes", "order", "sheets", "class_spellings"],
    "code_page": "cp1252",
}


def schema(stored: Any) -> Any:
    """Complete the schema of a table or a text that records no code page."""
    match stored:
        case {"source": {"kind": "table" | "text"} as source} if "code_page" not in source:
            return {**stored, "source": {**_RELEASED_READER, **source}}
    return stored


# Exported C

_FIRST_C_HEADING = "/* Written by keras-ttrnn. It uses no heap, and no global that changes. */\n"


def is_export_without_checksum(text: str, template: str) -> bool:
    """Whether version 0.1.0, which put no checksum on its files, exported this text.

    Args:
        template: For a file of an Arduino library, what an export would write there today.
    """
    template = re.sub(r"(?m)^((author|maintainer)=keras-ttrnn)$", r"\1 0.1.0", template)
    return text.startswith(_FIRST_C_HEADING) or text == re.sub(r"(?m)^url=.*", "url=", template)


# Checkpoints

# What a speaker encoder's run did before each setting was stored. A new field of its recipe needs
# an entry here, and no entry may ever change.
_UNRECORDED_BY_ENCODERS = {
    "normalises": False,
    "weight_decay": None,
    "warm_up_steps": 20,
    "max_gradient_norm": 3.0,
    "held_out_share": 0.1,
    "sample_windows": 1024,
    "teacher_weight": 6.0,
    "teacher_sharpness": 2.0,
}


def encoder_recipe(stored: Mapping[str, Any]) -> dict[str, Any]:
    name = "paper" if stored.get("scale") == "power" else "best"
    return {"name": name, **_UNRECORDED_BY_ENCODERS, **stored}


def full_mnist_recipe(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return how the recipe of a stored run of `reproduce table2 --full` differs from today's."""
    is_current = stored["decays"] or stored.get("drops_at")
    return {} if is_current else {"epochs": 100, "drops_at": None}


# Searches

# What a search that does not record these settings ran with.
_FIRST_SPACE = {
    "cores": [2, 3],
    "ranks": [1, 2, 3, 4, 6, 8, 12, 16],
    "layouts": ["merged", "gate_core", "per_gate"],
    "rank_per_bond": False,
    "vary_factors": True,
}
_FIRST_TASK_SETTINGS = {
    "stream": False,
    **_RELEASED_READER,
    "ignores_validation": True,
    "adapts_training": False,
    "defaults": {},
}


def search_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Complete a search's `settings.json`."""
    if "data" not in stored:  # A user's own hypermodel has no settings of ours.
        return stored
    stored = {"space": _FIRST_SPACE, **stored}
    if "reading" not in stored:  # It is a search of speaker encoders.
        return stored
    options = {name: [False, True] for name in stored.get("switches", ())}
    group = stored.get("group") or []
    group = [group] if isinstance(group, str) else group
    return {**_FIRST_TASK_SETTINGS, "options": options, **stored, "group": group}


def search_baseline(stored: dict[str, Any], winner: str, has_arguments: bool) -> dict[str, Any]:
    """Complete a `baseline.json` that names no trial.

    It is the `winner`'s if that is as old, which shows in its having no record of its arguments.
    """
    return {"trial": winner, **stored} if stored and not has_arguments else stored
