"""Find the encoding of a table or a text file."""

import charset_normalizer

WESTERN = "cp1252"

_UNICODE = ("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
# A table has too few words to tell more code pages apart: with all, "snö" is read as Icelandic.
_CODE_PAGES = (WESTERN, "cp1251", "cp932", "gb18030")
# Subtracted from the library's measure of garbling, because "°C" is valid in all of those pages.
_HEAD_STARTS = {"ascii": 1, "utf_8": 1, WESTERN: 0.1}


def encoding_of(content: bytes, learnt_code_page: str = "") -> str | None:
    """Return the name of a codec, or None if the content is not text in any of them.

    Content that is not Unicode is read in `learnt_code_page`, if a model has one.
    """
    matches = charset_normalizer.from_bytes(
        content,
        steps=1,
        chunk_size=2**16,
        threshold=2,
        cp_isolation=[*_UNICODE, *_CODE_PAGES],
        preemptive_behaviour=False,
    )
    garbling = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    best = min(garbling, key=lambda name: garbling[name] - _HEAD_STARTS.get(name, 0), default=None)
    if best in _UNICODE:
        return "utf_8_sig" if best == "utf_8" else best
    return learnt_code_page or best


def code_page(encoding: str) -> str:
    """Return what a model records of an encoding: nothing if it is Unicode."""
    return encoding if encoding in _CODE_PAGES else ""
