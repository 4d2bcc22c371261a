"""Write files without ever leaving half of one."""

import contextlib
import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft with the same name, which becomes `path` if the block succeeds."""
    prepare_folder(path.parent)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".draft-") as folder:
        draft = Path(folder, path.name)
        yield draft
        os.replace(draft, path)


def write_json(path: str | Path, content: Any) -> None:
    with replacing(Path(path)) as draft:
        draft.write_text(json.dumps(content))


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a file, or an empty one if there is no such file."""
    try:
        return dict(json.loads(path.read_text()) or {})
    except FileNotFoundError:
        return {}
    except (TypeError, ValueError):
        raise ValueError(f"{str(path)!r} is damaged.") from None


def made_once(
    path: Path,
    make: Callable[[], Result],
    save: Callable[[Path, Result], object],
    load: Callable[[Path], Result],
) -> Result:
    """Return the result that is stored at `path`. If there is none yet, make and store it first."""
    if not path.exists():
        result = make()
        with replacing(path) as draft:
            save(draft, result)
    return load(path)


def json_made_once(path: Path, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    return made_once(path, make, write_json, read_json)


def prepare_folder(folder: Path) -> None:
    """Create a folder for results, so that a bad path fails before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write to the folder {str(folder)!r}: {cause}") from error


def prepare(results: Iterable[Path], inputs: Sequence[object]) -> None:
    """Refuse now what could not be written later, or is one of the `inputs` that are paths."""
    for path in results:
        for source in inputs:
            if isinstance(source, str | os.PathLike) and os.path.exists(source):
                refuse_overwriting(Path(source), path)
        if path.is_dir():
            raise OSError(f"Cannot write {str(path)!r}: it is a folder.")
        prepare_folder(path.parent)


def cache_folder() -> Path:
    if folder := os.environ.get("KERAS_TTRNN_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keras_ttrnn")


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
