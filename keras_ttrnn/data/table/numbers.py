"""Read numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5 or ($12)."""

import collections
import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.cells import Cells, quoted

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
_WITH_UNIT = re.compile(
    r"[-+]?(?P<before>[A-Z]{1,3}[$€£¥₹]|[₩₽₺₪]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|Rs\.?|kr\.?)) ?"
    r"[-+]?\d[\d.,' ]*"
    r"|[-+]?\d[\d.,' ]*?(?P<after>(?:[°‰₽\"]|[^\W\d_]){1,6}\d?(?:/\w{1,6}|\(\w\))?)"
)
_MULTIPLIER = "[kKmMB万億]|bn|mn|Mio|Tsd"
_DIGITS = re.compile(r"(?<=[\d.,])[eE](?=[-+]?\d)|[-+\d.,'\u2019 ()]+")
# What loggers write for a gap: -99, -999.9, 9999 and so on. A price may well be 99.99 or 999.
_NINES = np.array([10**whole - 0.1**part for whole in range(2, 9) for part in range(4)]).round(3)
_GAP_CODES = np.concatenate([-_NINES, _NINES[_NINES > 999]])
_SAMPLE = 200
_UNGROUP = str.maketrans("", "", "., '\u2019")


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Return the marks that some cell can only have as its decimal mark."""
    fitting = ({mark for mark in ".," if _PATTERNS[mark].fullmatch(cell)} for cell in cells)
    return frozenset(fits.pop() for fits in fitting if len(fits) == 1)


def common_unit(texts: Sequence[str]) -> str:
    """Return the unit or currency, such as kW or R$, that most texts have beside a number."""
    matches = map(_WITH_UNIT.fullmatch, texts[:_SAMPLE])
    units = [match["before"] or match["after"] if match else "" for match in matches]
    return collections.Counter(units).most_common(1)[0][0]


def without_unit(texts: Sequence[str], unit: str, or_multiplier: bool) -> Sequence[str]:
    """Remove the unit. Multipliers such as k may go too, as `signs_of` still shows them."""
    if unit:
        pattern = re.compile(rf"^([-+]?){re.escape(unit)} ?| ?{re.escape(unit)}$")
        texts = [pattern.sub(r"\1", text) for text in texts]
    if or_multiplier and re.search(_MULTIPLIER, "".join(texts)):
        pattern = re.compile(rf"(?<=\d) ?({_MULTIPLIER})$")
        texts = [pattern.sub("", text) for text in texts]
    return texts


def signs_of(texts: Sequence[str]) -> Values:
    """Return the letters and symbols beside each number, such as $, % or kW."""
    return np.array(_DIGITS.sub("", "\0".join(texts)).split("\0"), object)


def is_multiplier(sign: str) -> bool:
    return bool(re.fullmatch(rf"\W?({_MULTIPLIER})", sign))


def one_percent(bare: Values) -> float:
    """Return 0.01 if a column's bare numbers would mean 63% by 0.63, and 1 if by 63."""
    sizes = np.abs(bare[(np.abs(bare) > 0) & ~gap_codes(bare)])
    return 1 if len(sizes) and np.median(sizes) > 2 else 0.01


def gap_codes(values: Values) -> Values:
    """Tell which values are all nines, and lie well beyond all the other values and zero."""
    is_code = np.isin(values.round(3), _GAP_CODES)
    low, high = np.nanmin(values[~is_code], initial=0), np.nanmax(values[~is_code], initial=0)
    return np.asarray(is_code & ((values < 1.5 * low) | (values > 1.5 * high)))


def guess_numbers(texts: Sequence[str], name: str, cells: Cells) -> tuple[Values, str]:
    """Return a float or NaN for each text of a column, and their decimal mark if they show one."""
    if not any(any(map(pattern.fullmatch, texts[:_SAMPLE])) for pattern in _PATTERNS.values()):
        return np.full(len(texts), np.nan), ""  # Dates and free text are not worth a full search.
    point = parse_numbers(texts, ".")
    if not np.isnan(point).any() and not may_have_decimal_commas(texts):
        return point, "" if all(map(str.isdigit, texts)) else "."
    comma = parse_numbers(texts, ",")
    if misfits := np.isnan(point).sum() - np.isnan(comma).sum():
        return (comma, ",") if misfits > 0 else (point, ".")
    differs = (point < comma) | (point > comma)
    if not differs.any():
        return point, ""

    example, mark = texts[int(differs.argmax())], ""
    if len(cells.marks) == 1:
        (mark,) = cells.marks
    elif "." in example and cells.separator == ",":
        mark = "."
    elif differs.all() and ("." in example or cells.separator == ";"):
        # With the mark in every number, the two readings differ only in their unit.
        cells.notes.add("the mark before the last three digits was taken for a decimal mark.", name)
        mark = "." if "." in example else ","
    values = point if mark == "." else comma
    if not mark or (mark in example and _look_like_thousands(values, differs)):
        raise ValueError(
            f"{quoted(example)} in the column {quoted(name)} may have a decimal mark or a "
            "thousands separator. Save the numbers with no thousands separators, or with four "
            "decimals; or leave the column out with --ignore."
        )
    return values, mark


def _look_like_thousands(values: Values, is_marked: Values) -> bool:
    """Beside 970 and 980, 1.010 is hardly 1.01, whatever mark the other columns have."""
    whole, marked = values[~is_marked & (values > 0)], np.abs(values[is_marked])
    has_padding = (np.round(1000 * marked) % 10 == 0).any()
    if len(whole) < (1 if has_padding else 2):  # A lone one may be a code for a gap.
        return False
    return bool(whole.max() > np.sqrt(1000) * marked.min())


def may_have_decimal_commas(texts: Sequence[str]) -> bool:
    return not all(map(str.isdigit, texts)) and all(map(_PATTERNS[","].fullmatch, texts))


def parse_numbers(texts: Sequence[str], mark: str) -> Values:
    """Return a float or NaN for each text."""
    if (values := parse_plain(texts, mark)) is not None:
        return values
    return np.array([_value(_PATTERNS[mark].fullmatch(text)) for text in texts], float)


def parse_plain(texts: Sequence[str], mark: str) -> Values | None:
    """Return the floats, quickly, if no text has more than a sign, a mark and an exponent."""
    joined = "".join(texts)
    if "_" not in joined and (mark == "." or "." not in joined):  # Python takes 1_2 for 12.
        with contextlib.suppress(ValueError):
            return np.array(texts if mark == "." else [t.replace(",", ".") for t in texts], float)
    return None


def _value(match: re.Match[str] | None) -> float:
    if match is None:
        return np.nan
    parts = match.groupdict("")
    size = float(f"{parts['whole'].translate(_UNGROUP)}.{parts['fraction']}{parts['power']}")
    return -size if parts["open"] or parts["minus"] or parts["sign"] == "-" else size
