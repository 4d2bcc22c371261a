"""Find the recordings of a corpus, and who speaks in each."""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn.data.audio.decoding import AudioError, PathLike, Samples, read_blocks
from keras_ttrnn.data.audio.folders import audio_files
from keras_ttrnn.layers.backend.compat import import_for
from keras_ttrnn.layers.backend.internals import is_a

# A folder, "tfds:librispeech:SPLIT", a dataset of that set's examples, or a list of these.
Source = Any

UNNAMED = "/"  # No folder's name starts with it.

_TFDS_PREFIX = "tfds:"
_LIBRISPEECH_NAME = re.compile(r"(\d+)-(\d+)-\d+")


@dataclass(frozen=True)
class Recording:
    """One utterance.

    Attributes:
        stamp: Returns text that changes whenever the audio does.
        read: Returns the audio, in blocks at 16 kHz.
    """

    name: str
    speaker: str
    stamp: Callable[[], str]
    read: Callable[[], Iterable[Samples]]


def find_recordings(
    source: Source, is_labelled: bool = True
) -> tuple[Iterator[Recording], int | None]:
    """Return the recordings in a fixed order, and their number if it is known.

    Unless they are labelled, a folder may have any layout, and each file is a speaker of its own.
    """
    parts = (
        list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    )
    files: dict[Path, Recording] = {}  # Folders may overlap.
    datasets = []
    for part in parts:
        if is_a(part, "tensorflow.DatasetV2"):
            datasets.append(part)
        elif isinstance(part, str) and part.startswith(_TFDS_PREFIX):
            datasets += _prepared_splits(part)
        elif isinstance(part, str | os.PathLike):
            files = {**dict(_in_folder(part, is_labelled)), **files}
        else:
            raise ValueError(
                "A source is a folder, 'tfds:librispeech:SPLIT', a dataset of LibriSpeech "
                f"examples, or a list of these. Received: {part!r}"
            )

    def recordings() -> Iterator[Recording]:
        yield from (files[path] for path in sorted(files))
        for dataset in datasets:
            yield from map(_from_example, dataset.as_numpy_iterator())

    sizes = [int(dataset.cardinality()) for dataset in datasets]
    return recordings(), None if min(sizes, default=0) < 0 else len(files) + sum(sizes)


def _in_folder(folder: PathLike, is_labelled: bool) -> list[tuple[Path, Recording]]:
    root = Path(folder)
    if not root.is_dir():
        raise ValueError(f"There is no folder {str(root)!r}.")
    found = []
    for path in audio_files(root):
        unnamed = f"{UNNAMED}{root.resolve().name}/{path.relative_to(root)}"
        if speaker := _speaker(path, root) if is_labelled else unnamed:
            real = Path(os.path.realpath(path))
            stamp, read = functools.partial(_stamp, real), functools.partial(read_blocks, path)
            found.append((real, Recording(str(path), speaker, stamp, read)))
    if not found and not is_labelled:
        raise ValueError(f"{str(root)!r} holds no audio files.")
    if not found:
        raise ValueError(
            f"{str(root)!r} must be a LibriSpeech folder, or hold a subfolder of audio files for "
            "each speaker. No such files are in it."
        )
    return found


def _speaker(path: Path, root: Path) -> str | None:
    """LibriSpeech's files are SPEAKER/CHAPTER/SPEAKER-CHAPTER-N, at any depth."""
    numbers = _LIBRISPEECH_NAME.fullmatch(path.stem)
    if numbers and path.absolute().parts[-3:-1] == numbers.groups():
        return numbers[1]
    parts = path.relative_to(root).parts
    return parts[0] if len(parts) > 1 else None


def _stamp(path: Path) -> str:
    try:
        status = path.stat()
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from None
    return repr((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def _prepared_splits(source: str) -> list[Any]:
    tfds = import_for("A `tfds:` source", "tensorflow_datasets")
    name, _, splits = source.removeprefix(_TFDS_PREFIX).partition(":")
    if name != "librispeech":
        raise ValueError(f"The only set of speakers is 'tfds:librispeech'. Received: {source!r}")
    # `tfds.builder` would look online. This reads what is on disk, and nothing else.
    folder = Path(os.environ.get("TFDS_DATA_DIR", "~/tensorflow_datasets")).expanduser() / name
    versions = sorted(folder.glob("default/[0-9]*.[0-9]/dataset_info.json"))
    if not versions:
        raise ValueError(
            f"tensorflow-datasets has no prepared librispeech in {str(folder)!r}. Preparing it "
            "downloads 60 GB, so do that yourself, or give a LibriSpeech folder instead."
        )
    builder = tfds.builder_from_directory(versions[-1].parent)
    known = sorted(builder.info.splits)
    wanted = splits.replace("-", "_").split("+") if splits else known
    if not set(wanted) <= set(known):
        raise ValueError(f"The prepared librispeech has the splits {known}. Received: {splits!r}")
    return [builder.as_dataset(split) for split in wanted]


def _from_example(example: Any) -> Recording:
    if not isinstance(example, dict) or not {"speech", "speaker_id", "id"} <= example.keys():
        raise ValueError("A dataset's examples must hold 'speech', 'speaker_id' and 'id'.")
    speech = example["speech"]
    return Recording(
        example["id"].decode(),
        str(example["speaker_id"]),
        lambda: hashlib.sha256(speech.tobytes()).hexdigest(),
        lambda: [speech.astype(np.float32) / 2**15],
    )
