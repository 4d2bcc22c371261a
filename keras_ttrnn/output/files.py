"""Write files without ever leaving half of one."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft with the same name, which becomes `path` if the block succeeds."""
    prepare_folder(path.parent)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".draft-") as folder:
        draft = Path(folder, path.name)
        yield draft
        os.replace(draft, path)


def prepare_folder(folder: Path) -> None:
    """Create a folder for results, so that a bad path fails before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write to the folder {str(folder)!r}: {cause}") from error


def refuse_overwriting(source: Path, target: Path) -> None:
    if source.exists() and target.exists() and target.samefile(source):
        raise ValueError(
            f"Writing {str(target)!r} would overwrite the input. Choose another place."
        )


def refuse_changed(folder: Path, stored: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to resume the work in `folder` with other settings. Newer ones than its are free."""
    changes = [
        f"{name} was {value} and is now {now.get(name)}"
        for name, value in stored.items()
        if value != now.get(name)
    ]
    if changes:
        raise ValueError(
            f"{str(folder)!r} holds another run: {'; '.join(changes[:3])}. Resume it with the same "
            "data and settings, or use another folder."
        )
