"""Record what each trial was trained on, so that a later call can tell whether it has the same."""

import hashlib
import numbers
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files
from keras_ttrnn.layers.backend.ops import ops

Digests = dict[str, str]

_FILE = "arguments.json"
_UNKNOWN = "unknown-"


def digests(tuner: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Digests:
    """Return one for each argument. That of a dataset or a callback equals no other call's."""
    names = ["x", "y", *(f"argument {number + 1}" for number in range(2, len(args)))]
    named = {**dict(zip(names, args, strict=False)), **kwargs, "verbose": None}
    named["callbacks"] = named.get("callbacks") or None
    named["executions_per_trial"] = getattr(tuner, "executions_per_trial", None)
    return {name: _digest(value) for name, value in named.items() if value is not None}


def record(tuner: Any, trial: Any, arguments: Digests) -> None:
    files.write_json(Path(tuner.get_trial_dir(trial.trial_id), _FILE), arguments)


def recorded(tuner: Any, trial: Any) -> Digests | None:
    """Return None for a trial of the first release, or of a plain `tuner.search`."""
    return files.read_json(Path(tuner.get_trial_dir(trial.trial_id), _FILE)) or None


def changed(then: Digests, now: Digests) -> list[str]:
    """Return the names of the arguments that certainly differ."""
    pairs = {name: (then.get(name, ""), now.get(name, "")) for name in sorted(then | now)}
    return [name for name, (a, b) in pairs.items() if a != b and _UNKNOWN not in a + b]


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    try:
        for part in _parts(value):
            digest.update(part)
    except TypeError:
        return _UNKNOWN + uuid.uuid4().hex
    return digest.hexdigest()[:16]


def _parts(value: Any) -> Iterator[Any]:
    """Yield bytes that stand for plain values and arrays, in any process."""
    if value is None or isinstance(value, numbers.Number | str | bytes | os.PathLike):
        yield f"{value!r},".encode()
    elif isinstance(value, list | tuple | range | Mapping):
        yield b"("
        for inner in _items(value) if isinstance(value, Mapping) else value:
            yield from _parts(inner)
        yield b")"
    elif ops.is_tensor(value):
        yield from _parts(ops.convert_to_numpy(value))
    elif not (isinstance(value, np.ndarray) or hasattr(value, "to_numpy")):
        raise TypeError("Its content cannot be seen without running it.")
    elif (array := np.asarray(value)).dtype.hasobject:
        yield from _parts(array.tolist())
    else:
        yield f"{array.dtype}{array.shape}".encode()
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _items(mapping: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    return sorted(mapping.items(), key=lambda item: str(item[0]))
