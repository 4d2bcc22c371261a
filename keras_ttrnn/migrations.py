"""Bring what users stored with a release up to today's form.

The rest of the package knows only today's form. Each reader of a stored model, checkpoint or search
passes what it has read through one function here.
"""

import importlib
import sys

# Models

_MOVED_MODULES = {
    "layers.ge2e": "speaker.layers",
    "layers.mel": "speaker.layers",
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


# Checkpoints


# Searches
