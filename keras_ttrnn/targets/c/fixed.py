"""Take from a file of fixed C the parts that some code uses."""

import functools
import re
from importlib import resources

_PARAGRAPHS = re.compile(r"\n\n(?=\S)")  # A blank line in a function is followed by an indent.
_DEFINES = re.compile(r"^(?:static|INLINE|SHARED)\b.*? ([a-z]\w*)\(|^} (\w+);", re.MULTILINE)


def paragraphs(package: str, file: str, users: str | None = None) -> list[str]:
    """Return the file without its heading and includes, and without what `users` never calls.

    A compiler would warn of a function that is not used.
    """
    kept: list[str] = []
    users = users and _without_comments(users)
    for paragraph in reversed(_read(package, file)):
        match = _DEFINES.search(paragraph)
        if users is None or not match or re.search(rf"\b{match[match.lastindex or 1]}\b", users):
            kept.insert(0, paragraph)
            users = users and users + _without_comments(paragraph)
    return kept


def _without_comments(code: str) -> str:
    return re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)


@functools.cache
def _read(package: str, file: str) -> list[str]:
    _, *rest = _PARAGRAPHS.split(resources.files(package).joinpath(file).read_text("utf-8").strip())
    return [paragraph for paragraph in rest if not paragraph.startswith("#include")]
