"""Write files without ever leaving half of one."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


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
