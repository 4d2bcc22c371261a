"""How large a table may be."""

MAX_FILE_BYTES = 2**30
MAX_WORKBOOK_BYTES = 2**29  # Unpacked.
MAX_ROWS = 10_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000
MAX_VALUES = 250_000_000  # Of features or of targets: 1 GB as float32.
MAX_STEPS = 100_000
MAX_CLASSES = 1_000


def require_at_most(limit: int, count: int, what: str, fix: str = "Use a part of it.") -> None:
    """Refuse a `count` past its limit. It may be a count so far."""
    if count > limit:
        raise ValueError(f"The table has more than {limit:,} {what}, which is the limit. {fix}")
