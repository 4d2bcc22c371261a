"""Find the audio files under a folder."""

from collections.abc import Collection, Iterator
from pathlib import Path

ENDINGS = frozenset({".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aiff", ".aif", ".aifc"})


def audio_files(
    folder: Path, endings: Collection[str] = ENDINGS, parents: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Walk a folder, through links but not round them, and pass over what systems leave behind."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from audio_files(path, endings, parents | {folder.resolve()})
        elif path.suffix.lower() in endings:
            yield path
