"""Put a checksum on a source file, so that a later export can tell whether it was edited."""

import hashlib
from pathlib import Path

_STAMP = "Written by keras-ttrnn, which replaces it unless you edit it. Checksum: {}"
_RELEASED_C = "/* Written by keras-ttrnn. It uses no heap, and no global that changes. */\n"


def stamped(path: Path, text: str) -> str:
    """Return the text under a comment that holds its checksum."""
    stamp = _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:12])
    return f"# {stamp}\n{text}" if path.suffix == ".properties" else f"/* {stamp} */\n{text}"


def is_unedited(path: Path, released: str | None = None) -> bool:
    """`released` is what the first release, which had no checksums, wrote there."""
    text = path.read_text("utf-8", "replace")
    is_stamped = text == stamped(path, text.partition("\n")[2])
    return is_stamped or text == released or text.startswith(_RELEASED_C)
