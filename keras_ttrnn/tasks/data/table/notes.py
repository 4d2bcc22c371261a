"""Tell the user what was done with their table."""

from collections.abc import Sequence

_MAX_LISTED = 40
_MAX_SHOWN = 60


class Notes:
    """Sentences in the order in which they came. Columns with the same fate share one."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = {}

    def add(self, sentence: str, *columns: str) -> None:
        self._columns.setdefault(sentence, []).extend(columns)

    def skipped(self, why: str, count: int, what: str = "row") -> None:
        if count:
            self.add(f"Skipped {count:,} {what}{'s' if count > 1 else ''} {why}.")

    def sentences(self) -> tuple[str, ...]:
        return tuple(
            f"{listed(columns)}: {sentence}" if columns else sentence
            for sentence, columns in self._columns.items()
        )


def quoted(text: str) -> str:
    """Return a user's text on one short line, with nothing that a terminal would act on."""
    return repr(text if len(text) <= _MAX_SHOWN else text[:_MAX_SHOWN] + "...")


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MAX_LISTED
    return ", ".join(map(quoted, names[:_MAX_LISTED])) + (f" and {more:,} more" * (more > 0))
