"""Write files safely: never half of one, never over an input, and with a user's text as text."""

import contextlib
import csv
import functools
import io
import json
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import pandas as pd

if sys.platform != "win32":
    import fcntl

Result = TypeVar("Result")

_DRAFT = ".draft-"
_LOCK = ".keras-ttrnn-lock"  # In a draft's folder, and locked by the process that writes it.
_SECONDS_TO_LOCK = 1
_FORMULA = re.compile(r"(?![-+]?\d*\.?\d+$)\s*[-=+@]")  # A plain number is not a formula.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_ROWS_AT_ONCE = 50_000


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path (a draft) of the same name, which replaces `path` on success.

    A file that is replaced keeps its permissions, and its owner as far as this user may set that.
    """
    _create_folder(path.parent)
    _remove_drafts_once(path.parent.absolute())
    with (
        _errors_naming(path),
        tempfile.TemporaryDirectory(dir=path.parent, prefix=_DRAFT) as folder,
        Path(folder, _LOCK).open("w") as lock,
    ):
        with contextlib.suppress(OSError):  # Some file systems have no locks.
            _lock(lock)
        draft = Path(folder, path.name)
        yield draft
        _copy_permissions(path, draft)
        os.replace(draft, path)


def remove_drafts(folder: Path) -> None:
    """Remove the drafts that killed processes left, but not those that are still being written."""
    for draft in folder.glob(f"{_DRAFT}*"):
        with contextlib.suppress(OSError):  # It is in use, or is not ours.
            if time.time() - draft.stat().st_mtime < _SECONDS_TO_LOCK:
                continue
            if any(draft.iterdir()):
                with (draft / _LOCK).open("r+") as lock:
                    _lock(lock)
                (draft / _LOCK).unlink()  # On Windows, this is what fails while the writer lives.
            shutil.rmtree(draft)


_remove_drafts_once = functools.cache(remove_drafts)  # A cache may hold 100,000 files to list.


def _lock(lock: IO[str]) -> None:
    if sys.platform != "win32":
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _copy_permissions(old: Path, new: Path) -> None:
    with contextlib.suppress(OSError):  # There is no old file, or its file system has no modes.
        status = old.stat()
        shutil.copymode(old, new)
        if sys.platform != "win32":
            os.chown(new, -1, status.st_gid)  # A member of a group may assign it.
            os.chown(new, status.st_uid, -1)


@contextlib.contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Name the file in the system's errors. A failed write names none, or only the draft."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or _DRAFT in str(error.filename)):
            error.filename = str(path)
        raise


def write_json(path: str | Path, content: object) -> None:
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
    _create_folder(folder)
    remove_drafts(folder)


def _create_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write to the folder {str(folder)!r}: {cause}") from error


def prepare(results: Iterable[Path], inputs: Sequence[object]) -> None:
    """Fail before any work if a result could not be written, or would overwrite an input."""
    for path in results:
        refuse_overwriting(path, inputs)
        if path.is_dir():
            raise OSError(f"Cannot write {str(path)!r}: it is a folder.")
        prepare_folder(path.parent)


def cache_folder() -> Path:
    if folder := os.environ.get("KERAS_TTRNN_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keras_ttrnn")


def refuse_overwriting(path: Path, inputs: Sequence[object]) -> None:
    """Inputs that are not paths, such as arrays, are passed over."""
    sources = (each for each in inputs if isinstance(each, str | os.PathLike))
    if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in sources):
        raise ValueError(f"Writing {str(path)!r} would overwrite the input. Choose another place.")


def may_replace(path: Path, is_ours: Callable[[Path], bool]) -> bool:
    """Whether the file is absent, empty or one that this package wrote."""
    return not (path.is_file() and path.stat().st_size) or is_ours(path)


def refuse_replacing(path: Path, is_ours: Callable[[Path], bool]) -> None:
    if not may_replace(path, is_ours):
        raise ValueError(
            f"{str(path)!r} was not written by keras-ttrnn, or has been edited since, so nothing "
            "was written. Choose another name, or move that file away."
        )


def refuse_changed(folder: Path, stored: Mapping[str, object], now: Mapping[str, object]) -> None:
    """Refuse to resume the work in `folder` if any setting that it stored has changed."""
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


def save_csv(frame: "pd.DataFrame", path: Path) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        write_csv(frame, file)


def write_csv(frame: "pd.DataFrame", file: IO[str]) -> None:
    """Write through Arrow, which formats numbers ten times as fast as pandas does."""
    import pyarrow as pa  # Slow to import, and the layers import this module.
    import pyarrow.csv

    def cells(column: "pd.Series") -> pa.Array:
        if column.dtype.kind in "iuf":
            return pa.array(column)
        return pa.array([inert(str(value)) for value in column.tolist()], pa.string())

    csv.writer(file, lineterminator="\n").writerow(map(inert, frame.columns))
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        columns = [cells(column) for _, column in frame[start : start + _ROWS_AT_ONCE].items()]
        table = pa.table(columns, [""] * len(columns))
        for quoting in ("none", "needed"):  # The second quotes every text.
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
            try:
                pyarrow.csv.write_csv(table, content := io.BytesIO(), options)
                break
            except pa.ArrowInvalid:
                continue
        file.write(content.getvalue().decode())


def inert(value: object) -> object:
    """Keep a spreadsheet from running a text as a formula, and a terminal from acting on it."""
    if not isinstance(value, str):
        return value
    text = _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), value)
    return f"'{text}" if _FORMULA.match(text) else text
