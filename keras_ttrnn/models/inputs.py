"""Match a user's data to a model's inputs."""

from collections.abc import Mapping
from typing import Any

from keras_ttrnn.layers.backend.compat import tree


def by_name(data: Mapping[str, Any], inputs: Any, allow_others: bool = False) -> list[Any]:
    """Return the arrays of `data` in the order of the flattened `inputs`.

    An input goes by its key if the model takes a dict, and otherwise by its own name.
    """
    if isinstance(inputs, Mapping):
        wanted = {name: inputs[name] for name in sorted(inputs)}
    else:
        wanted = {each._keras_history[0].name: each for each in tree.flatten(inputs)}
    if wanted.keys() - data.keys() or (data.keys() - wanted.keys() and not allow_others):
        raise ValueError(
            f"The keys of `data` must be the names of the model's inputs, {list(wanted)}. "
            f"Received: {list(data)}"
        )
    return [array for name, nest in wanted.items() for array in _flat(data[name], nest)]


def _flat(values: Any, inputs: Any) -> list[Any]:
    if not tree.is_nested(inputs):
        return [values]
    return by_name(values, inputs) if isinstance(values, Mapping) else list(values)
