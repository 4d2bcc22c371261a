"""Read numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5 or ($12)."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.notes import Notes, quoted

MISSING = frozenset(
    {"", "?", "na", "n/a", "nan", "nat", "null", "<na>", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# Among words, these may well be values.
NO_NUMBER = MISSING | {"-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "none", "missing", "n.a."}
NO_NUMBER |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}

_UNIT = r"(?: ?[$€£¥₹%] ?)?"
_PATTERNS = {
    mark: re.compile(
        rf"(?P<open>\()?{_UNIT}(?P<sign>[-+]?){_UNIT}(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?:(?:[{other} '\u2019]\d\d)*[{other} '\u2019]\d{{3}})+)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?"
        rf"(?P<minus>-)?{_UNIT}(?(open)\))"
    )
    for mark, other in (".,", ",.")
}
_SAMPLE = 200
_UNGROUP = str.maketrans("", "", "., '\u2019")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell can only have as its decimal mark."""
    fitting = ({mark for mark in ".," if _PATTERNS[mark].fullmatch(cell)} for cell in cells)
    return {fits.pop() for fits in fitting if len(fits) == 1}


def read_numbers(
    texts: Sequence[str], name: str, separator: str, marks: set[str], notes: Notes
) -> Values:
    """Return a float for each text, or NaN. `marks` are the whole table's `decimal_marks`."""
    if not any(
        pattern.fullmatch(text) for text in texts[:_SAMPLE] for pattern in _PATTERNS.values()
    ):
        return np.full(len(texts), np.nan)  # Dates and free text are not worth the full search.
    point = _parse(texts, ".")
    if not np.isnan(point).any() and not _may_have_decimal_commas(texts):
        return point
    comma = _parse(texts, ",")
    misfits = np.isnan(point).sum() - np.isnan(comma).sum()
    differs = (point < comma) | (point > comma)
    if misfits or not differs.any():
        return comma if misfits > 0 else point

    example = texts[int(differs.argmax())]
    if len(marks) == 1:
        return point if "." in marks else comma
    if "." in example and separator == ",":
        return point
    # With the mark in every number, the two readings differ only in their unit.
    if differs.all() and ("." in example or separator == ";"):
        notes.add("the mark before the last three digits was taken for a decimal mark.", name)
        return point if "." in example else comma
    raise ValueError(
        f"{quoted(example)} in the column {quoted(name)} may have a decimal mark or a thousands "
        "separator. Save the numbers with no thousands separators, or with four decimals."
    )


def _may_have_decimal_commas(texts: Sequence[str]) -> bool:
    return all(map(_PATTERNS[","].fullmatch, texts)) and not all(map(str.isdigit, texts))


def _parse(texts: Sequence[str], mark: str) -> Values:
    if mark == "." and "_" not in "".join(texts):  # Python takes 1_2 for 12.
        with contextlib.suppress(ValueError):
            return np.array(texts, float)
    return np.array([_value(_PATTERNS[mark].fullmatch(text)) for text in texts], float)


def _value(match: re.Match[str] | None) -> float:
    if match is None:
        return np.nan
    parts = match.groupdict("")
    size = float(f"{parts['whole'].translate(_UNGROUP)}.{parts['fraction']}{parts['power']}")
    return -size if parts["open"] or parts["minus"] or parts["sign"] == "-" else size
