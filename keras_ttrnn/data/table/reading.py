"""Read a CSV, TSV or xlsx file as a dataset."""

from pathlib import Path

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table.cells import read_cells
from keras_ttrnn.data.table.limits import MAX_ROWS, MAX_STEPS
from keras_ttrnn.data.table.notes import Notes


def read_table(path: Path, question: Question, seed: int) -> Dataset:
    """Return windows split by time, or whole groups split by `seed`, in the table's own units."""
    _check(question)
    notes = Notes()
    cells = read_cells(path, question.target, notes)

    from keras_ttrnn.data.table.assembly import assemble  # It imports pandas, which is slow.

    return assemble(cells, question, seed, notes)


def _check(question: Question) -> None:
    window, horizon = question.window, question.horizon
    # With no target, the error can list the columns once the header is found.
    if question.target is not None and window is None and question.group is None:
        raise ValueError(
            "A table also needs either --window N to learn from runs of N rows, or --group COLUMN "
            "to make a sequence of each group."
        )
    if window is None and horizon is not None:
        raise ValueError("--horizon counts rows after a window, so it needs --window N.")
    if window is not None and not 1 <= window <= MAX_STEPS:
        raise ValueError(f"--window must be from 1 to {MAX_STEPS:,}. It is {window:,}.")
    if horizon is not None and not 0 <= horizon <= MAX_ROWS:
        raise ValueError(f"--horizon must be from 0 to {MAX_ROWS:,}. It is {horizon:,}.")
