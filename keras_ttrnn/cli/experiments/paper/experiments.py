"""Each experiment, by the name that `keras-ttrnn reproduce` takes."""

import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from keras_ttrnn.cli.experiments.paper import mnist
from keras_ttrnn.cli.experiments.paper.rows import TABLE_2, TABLE_3, Row
from keras_ttrnn.cli.experiments.paper.setting import SPLITS, Figures, Setting
from keras_ttrnn.layers.backend.compat import tensorflow


@dataclass(frozen=True)
class Experiment:
    """A function that yields rows of figures, and the data that it needs."""

    run: Callable[[Setting], Iterator[Figures]]
    needs: str | None = None

    def check(self, name: str, setting: Setting) -> None:
        """Refuse missing data, or the wrong back end, before any experiment starts."""
        if self.needs != "mnist":
            tensorflow(f"`reproduce {group_of(name)}`")
        if self.needs is not None and getattr(setting, self.needs) is None:
            raise ValueError(f"{name} needs data: give --{self.needs}.")
        if self.needs == "mnist":
            _ = setting.digits
        for split in SPLITS if self.needs == "librispeech" else ():
            if not setting.split(split).is_dir():
                raise ValueError(f"{name} needs the folder {str(setting.split(split))!r}.")


def _imported_late(module: str, function: str) -> Callable[..., Iterator[Figures]]:
    """Stand for a function of a module that imports TensorFlow."""

    def run(setting: Setting, **options: Any) -> Iterator[Figures]:
        found = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        yield from found(setting, **options)

    return run


def _rows(
    table: str, rows: Mapping[Row, float], run: Callable[..., Iterator[Figures]], needs: str
) -> dict[str, Experiment]:
    return {
        f"{table}:{row.name}": Experiment(functools.partial(run, row=row), needs) for row in rows
    }


EXPERIMENTS = {
    "table1": Experiment(_imported_late("times", "table_1")),
    **_rows("table2", TABLE_2, mnist.table_2, "mnist"),
    **_rows("table3", TABLE_3, _imported_late("speakers", "table_3"), "librispeech"),
    "curves": Experiment(_imported_late("speakers", "curves"), "librispeech"),
    "speakers": Experiment(_imported_late("speakers", "fewer_speakers"), "librispeech"),
    "gradients": Experiment(_imported_late("speakers", "gradients"), "librispeech"),
    "orthogonal": Experiment(mnist.orthogonal, "mnist"),
    "parts": Experiment(mnist.parts, "mnist"),
    "layouts": Experiment(mnist.layouts, "mnist"),
}


def group_of(name: str) -> str:
    return name.partition(":")[0]


GROUPS = tuple(dict.fromkeys(map(group_of, EXPERIMENTS)))


def select(wanted: str) -> list[str]:
    """Return the experiments that a name stands for: one, all the rows of a table, or "all"."""
    if names := [name for name in EXPERIMENTS if wanted in (name, group_of(name), "all")]:
        return names
    choices = [name for name in EXPERIMENTS if group_of(name) == group_of(wanted)] or GROUPS
    raise ValueError(f"There is no experiment {wanted!r}. Choose from {', '.join(choices)}.")
