"""Run `keras-ttrnn reproduce`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from keras_ttrnn import files, reporting
from keras_ttrnn.cli.reproduce import mnist, speakers
from keras_ttrnn.cli.reproduce.paper import SPLITS, TABLE_2, TABLE_3, Figures, Setup
from keras_ttrnn.layers.backend.compat import tensorflow
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.reporting import Result, engine_lines

EXPERIMENTS: dict[str, Callable[[Setup], Iterator[Figures]]] = {
    "table1": speakers.table_1,
    **{f"table2:{row.name}": functools.partial(mnist.table_2, row=row) for row in TABLE_2},
    **{f"table3:{row.name}": functools.partial(speakers.table_3, row=row) for row in TABLE_3},
    "curves": speakers.curves,
    "speakers": speakers.fewer_speakers,
    "gradients": speakers.gradients,
    "orthogonal": mnist.orthogonal,
    "parts": mnist.parts,
    "layouts": mnist.layouts,
}
_ON_MNIST = ("table2", "orthogonal", "parts", "layouts")


def run(experiments: list[str], **flags: Any) -> Result:
    names = dict.fromkeys(name for wanted in experiments for name in select(wanted))
    setup = Setup(**flags)
    if setup.seeds > 1 and "table2" not in map(group_of, names):
        raise ValueError("--seeds is only for table2.")
    for name in names:
        _check_needs(name, setup)
    files.prepare_folder(setup.out)
    results: dict[str, list[Figures]] = {}
    with engines_used() as engines:
        for name in names:
            results.setdefault(group_of(name), []).extend(EXPERIMENTS[name](setup))
    saved = f"Models and plots are in {str(setup.out)!r}."
    return Result(results, [*reporting.titled_tables(results), *engine_lines(engines), saved])


def select(wanted: str) -> list[str]:
    """Return the experiments that a name stands for: one, all the rows of a table, or "all"."""
    if names := [name for name in EXPERIMENTS if wanted in (name, group_of(name), "all")]:
        return names
    rows = [name for name in EXPERIMENTS if group_of(name) == group_of(wanted)]
    choices = rows or dict.fromkeys(map(group_of, EXPERIMENTS))
    raise ValueError(f"There is no experiment {wanted!r}. Choose from {', '.join(choices)}.")


def group_of(name: str) -> str:
    return name.partition(":")[0]


def _check_needs(name: str, setup: Setup) -> None:
    """Refuse missing data, or the wrong back end, before any experiment starts."""
    if group_of(name) in _ON_MNIST:
        if setup.mnist is None:
            raise ValueError(f"{name} needs data: give --mnist.")
        _ = setup.digits  # Reading the file checks it.
        return
    tensorflow(f"`reproduce {group_of(name)}`")
    if name == "table1":  # It times random inputs.
        return
    if setup.librispeech is None:
        raise ValueError(f"{name} needs data: give --librispeech.")
    for folder in map(setup.split, SPLITS):
        if not folder.is_dir():
            raise ValueError(f"{name} needs the folder {str(folder)!r}.")
