"""Each experiment, by the name that `keras-ttrnn reproduce` takes."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from keras_ttrnn.experiments.paper import mnist, speakers, times
from keras_ttrnn.experiments.paper.rows import TABLE_2, TABLE_3, Row
from keras_ttrnn.experiments.paper.setting import Figures, Setting


@dataclass(frozen=True)
class Experiment:
    """A function that yields rows of figures, and the data that it needs."""

    run: Callable[[Setting], Iterator[Figures]]
    needs: str | None = None

    def check(self, name: str, setting: Setting) -> None:
        """Refuse missing data before any experiment starts."""
        if self.needs is not None and getattr(setting, self.needs) is None:
            raise ValueError(f"{name} needs data: give --{self.needs}.")
        if self.needs == "mnist":
            _ = setting.digits
        for split in speakers.SPLITS if self.needs == "librispeech" else ():
            if not setting.split(split).is_dir():
                raise ValueError(f"{name} needs the folder {str(setting.split(split))!r}.")


def _rows(
    table: str, rows: Mapping[Row, float], run: Callable[..., Iterator[Figures]], needs: str
) -> dict[str, Experiment]:
    return {
        f"{table}:{row.name}": Experiment(functools.partial(run, row=row), needs) for row in rows
    }


EXPERIMENTS = {
    "table1": Experiment(times.table_1),
    **_rows("table2", TABLE_2, mnist.table_2, "mnist"),
    **_rows("table3", TABLE_3, speakers.table_3, "librispeech"),
    "curves": Experiment(speakers.curves, "librispeech"),
    "speakers": Experiment(speakers.fewer_speakers, "librispeech"),
    "gradients": Experiment(speakers.gradients, "librispeech"),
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
