"""Find the recordings of a corpus, compute their features once, and cache those on disk."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
import re
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import extras, files, progress
from keras_ttrnn.data.audio import decoding
from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, AudioError, PathLike, Samples
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels, take_window
from keras_ttrnn.layers.backend.compat import import_for
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.backend.internals import is_a

if TYPE_CHECKING:
    import tensorflow as tf

# A folder, "tfds:librispeech:SPLIT", a dataset of that set's examples, or a list of these.
Source = PathLike | Iterable[object]

UNNAMED = "/"  # Starts the name of an unlabelled speaker. No folder's name can start with it.

_TFDS_PREFIX = "tfds:"
_LIBRISPEECH_NAME = re.compile(r"(\d+)-(\d+)-\d+")

_CACHE_VERSION = 2  # Raise it whenever a file would give other features, or be refused.
_STORED = np.dtype("<f2")
# The float32 of each stored bit pattern. Looking it up is twice as fast as NumPy's cast.
_WIDENED = np.arange(2**16, dtype="<u2").view(_STORED).astype(np.float32)
# NumPy reads a header with `ast`. In Python 3.11.7, among others, that raises `SystemError` if a
# second thread enters it while the first is collecting garbage (CPython issue 106905).
_PARSING = threading.Lock()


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
    parts = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    by_path: dict[Path, Recording] = {}  # Folders may overlap.
    datasets: list[tf.data.Dataset] = []
    for part in parts:
        if is_a(part, "tensorflow.DatasetV2"):
            datasets.append(part)
        elif isinstance(part, str) and part.startswith(_TFDS_PREFIX):
            datasets += _prepared_splits(part)
        elif isinstance(part, str | os.PathLike):
            by_path = _in_folder(part, is_labelled) | by_path
        else:
            raise ValueError(
                "A source is a folder, 'tfds:librispeech:SPLIT', a dataset of LibriSpeech "
                f"examples, or a list of these. Received: {part!r}"
            )
    in_folders = [by_path[path] for path in sorted(by_path)]
    examples = (example for dataset in datasets for example in dataset.as_numpy_iterator())
    recordings = itertools.chain(in_folders, map(_from_example, examples))
    sizes = [int(dataset.cardinality()) for dataset in datasets]
    return recordings, None if min(sizes, default=0) < 0 else len(by_path) + sum(sizes)


def _in_folder(folder: PathLike, is_labelled: bool) -> dict[Path, Recording]:
    root = Path(folder)
    if not root.is_dir():
        raise ValueError(f"There is no folder {str(root)!r}.")
    found = {}
    for path in decoding.audio_files(root):
        unnamed = f"{UNNAMED}{root.resolve().name}/{path.relative_to(root)}"
        if speaker := _speaker(path, root) if is_labelled else unnamed:
            real = Path(os.path.realpath(path))
            read = functools.partial(decoding.read_blocks, path)
            found[real] = Recording(str(path), speaker, functools.partial(_stamp, real), read)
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


def _prepared_splits(source: str) -> list["tf.data.Dataset"]:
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


def _from_example(example: object) -> Recording:
    if not isinstance(example, dict) or not {"speech", "speaker_id", "id"} <= example.keys():
        raise ValueError("A dataset's examples must hold 'speech', 'speaker_id' and 'id'.")
    speech = example["speech"]
    return Recording(
        example["id"].decode(),
        str(example["speaker_id"]),
        lambda: hashlib.sha256(speech.tobytes()).hexdigest(),
        lambda: [speech.astype(np.float32) / 2**15],
    )


@dataclass(frozen=True, slots=True)
class Utterance:
    """Where the features of one recording, played at one speed, are cached."""

    speaker: str
    speed: float
    path: str
    offset: int
    frames: int
    bands: int

    def read(self) -> Frames:
        return self.window(0, self.frames)

    def window(self, start: int, length: int) -> Frames:
        if self.frames < length:
            return take_window(self.read(), start, length)
        row = self.bands * _STORED.itemsize
        with open(self.path, "rb", buffering=0) as file:
            file.seek(self.offset + start * row)
            bits = np.frombuffer(file.read(length * row), "<u2")
        return _WIDENED.take(bits.reshape(length, self.bands), mode="wrap")

    def halves(self) -> list["Utterance"]:
        half = self.frames // 2
        middle = self.offset + half * self.bands * _STORED.itemsize
        return [dataclasses.replace(self, offset=at, frames=half) for at in (self.offset, middle)]


@dataclass(frozen=True)
class Corpus:
    """An index of cached features. The features themselves stay on disk.

    Attributes:
        skipped: Why each unusable recording was left out, with its name.
    """

    settings: FeatureSettings
    utterances: tuple[Utterance, ...]
    skipped: tuple[str, ...] = ()

    @property
    def speakers(self) -> list[str]:
        return sorted({utterance.speaker for utterance in self.utterances})

    def summary(self) -> str:
        count = len(self.at_own_speed().utterances)
        return f"{count:,} utterances of {len(self.speakers):,} speakers"

    def voices(self) -> list[list[Utterance]]:
        """Group the utterances by speaker and speed. Another speed counts as another voice."""
        groups = collections.defaultdict(list)
        for utterance in self.utterances:
            groups[utterance.speaker, utterance.speed].append(utterance)
        return [groups[key] for key in sorted(groups)]

    def of_speakers(self, speakers: Collection[str]) -> "Corpus":
        kept = tuple(each for each in self.utterances if each.speaker in speakers)
        return dataclasses.replace(self, utterances=kept)

    def with_new(self, other: "Corpus", known: Iterable[Utterance]) -> "Corpus":
        """Add the speakers of `other` that have none of the `known` recordings."""
        paths = {each.path for each in known}
        seen = {each.speaker for each in other.utterances if each.path in paths}
        new = other.of_speakers(set(other.speakers) - seen)
        return Corpus(self.settings, self.utterances + new.utterances, self.skipped + new.skipped)

    def at_own_speed(self) -> "Corpus":
        kept = tuple(each for each in self.utterances if each.speed == 1)
        return dataclasses.replace(self, utterances=kept)


def load_corpus(
    source: Source,
    settings: FeatureSettings,
    speeds: Sequence[float] = (1.0,),
    cache: PathLike | None = None,
    is_labelled: bool = True,
) -> Corpus:
    """Compute the features that are not yet cached, in parallel, and return the index."""
    recordings, count = find_recordings(source, is_labelled)
    files.prepare_folder(Path(cache or files.cache_folder()))

    def features(recording: Recording, speed: float) -> NDArray[np.float16]:
        blocks = decoding.resampled(recording.read(), SAMPLE_RATE * speed, SAMPLE_RATE)
        return log_mels(recording.name, blocks, settings).astype(_STORED)

    def at_each_speed(recording: Recording) -> list[Utterance]:
        stamp, found = recording.stamp(), []
        for speed in speeds:
            key = _CACHE_VERSION, settings, float(speed), stamp
            stored = cached_array(cache, key, functools.partial(features, recording, speed))
            place = str(stored.filename), stored.offset
            found.append(Utterance(recording.speaker, speed, *place, *stored.shape))
        return found

    utterances, skipped, workers = [], [], usable_cores()
    one_core_each = extras.require("threadpoolctl", "speaker").threadpool_limits(1, "blas")
    with one_core_each, progress.bar("features", count) as bar, ThreadPoolExecutor(workers) as pool:
        # `pool.map` would take all the recordings at once, and a dataset's hold their samples.
        futures = (pool.submit(at_each_speed, recording) for recording in recordings)
        pending = collections.deque(itertools.islice(futures, 2 * workers))
        while pending:
            pending.extend(itertools.islice(futures, 1))
            try:
                utterances += pending.popleft().result()
            except AudioError as error:
                skipped.append(str(error))
            bar.advance()
    if not utterances:
        raise ValueError(" ".join(["No recording can be used.", *skipped[:3]]))
    return Corpus(settings, tuple(utterances), tuple(skipped))


def warn_of_skipped(corpus: Corpus) -> None:
    if corpus.skipped:
        faults = " ".join(corpus.skipped)
        warnings.warn(f"Skipped {len(corpus.skipped)} recording(s): {faults}", stacklevel=3)


def cached_array(
    cache: PathLike | None, key: tuple[object, ...], make: Callable[[], NDArray[np.floating]]
) -> np.memmap:
    """Return the array that is cached under `key`. If it is missing or damaged, make it first."""
    digest = hashlib.sha256(repr(key).encode()).hexdigest()
    path = Path(cache or files.cache_folder(), f"{digest[:32]}.npy")
    with contextlib.suppress(OSError, ValueError), _PARSING:
        return np.lib.format.open_memmap(path, "r")
    array = make()
    with files.replacing(path) as draft:
        np.save(draft, array)
    with _PARSING:
        return np.lib.format.open_memmap(path, "r")
