"""What was learnt about a table's columns and the order of its rows. It imports nothing slow."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ColumnFormat:
    """How a column's cells become values.

    Attributes:
        kind: A "clock" is a time of day, and an "ordinal" is a word with an order, such as Q1.
        decimal_mark, date_format: Empty if the training data left it open.
        unit: What stands beside each number, such as kW.
        sign: The letters and symbols beside each number, such as $, % or kW.
        percent: The value of 1%.
        first_year: The earliest that a year of two digits can be.
        categories: The words that a column of words is known to hold.
    """

    name: str
    kind: Literal["number", "date", "clock", "word", "ordinal"]
    decimal_mark: str = ""
    unit: str = ""
    date_format: str = ""
    first_year: int = 1969
    categories: tuple[str, ...] = ()
    sign: str = ""
    percent: float = 1


@dataclass(frozen=True)
class Table:
    """How a table is read.

    Attributes:
        window: The rows in an example, or None if each group is one.
        seconds_per_row: The usual time between rows, if their times are dates.
        inputs: In the order of the features: a number gives one, and so does each category.
        time: The columns that order a group's rows, the weightiest first.
        tiebreak: Those that order what `time` leaves tied. Unlike it, they may be inputs too.
        separator: Of the file whose decimal marks were learnt.
        code_page: Of the file, unless it was Unicode. New files that are not Unicode are in it.
        counts: If nothing gives the time: the inputs that counted upwards, and so must not fall.
        ignored: The columns that the user left out.
        known: The inputs whose future values a forecast reads.
        is_legacy: Whether it was stored before the reader checked signs, codes for gaps, sheets
            and falling counts. Such a model reads its data without those checks, as it learnt to.
    """

    window: int | None
    seconds_per_row: float | None = None
    inputs: tuple[ColumnFormat, ...] = ()
    target: ColumnFormat = ColumnFormat("", "number")
    time: tuple[ColumnFormat, ...] = ()
    tiebreak: tuple[ColumnFormat, ...] = ()
    group: tuple[str, ...] = ()
    separator: str = ","
    code_page: str = "cp1252"
    counts: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    is_legacy: bool = True
    kind: Literal["table"] = "table"
