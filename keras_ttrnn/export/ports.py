"""A batch is an array, or for several inputs or outputs a dict of arrays by name."""

from collections.abc import Mapping, Sequence
from typing import Any


def arranged(batch: Any, names: Sequence[str]) -> list[Any]:
    """Return its arrays in the order of `names`. A list has them in that order already."""
    if isinstance(batch, Mapping):
        if missing := [name for name in names if name not in batch]:
            raise ValueError(f"The inputs {missing} are missing. Received: {list(batch)[:10]}")
        return [batch[name] for name in names]
    if len(names) == 1:
        return [batch]
    if not isinstance(batch, list | tuple) or len(batch) != len(names):
        raise ValueError(
            f"The model has the inputs {list(names)}. Give a dict of arrays by those names, or a "
            "list in that order."
        )
    return list(batch)


def as_given(arrays: Sequence[Any], names: Sequence[str]) -> Any:
    return dict(zip(names, arrays, strict=True)) if len(names) > 1 else arrays[0]
