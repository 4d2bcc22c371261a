"""Find audio files, and decode one to mono float32 at 16 kHz, a block at a time.

libsndfile leaves two things to its caller: removing tags, and noticing that a file is cut short.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import io
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import extras
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, tensorflow

if TYPE_CHECKING:
    from soundfile import SoundFile

Samples = NDArray[np.float32]
PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

SAMPLE_RATE = 16_000
MAX_HOURS = 3
ENDINGS = frozenset({".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aiff", ".aif", ".aifc"})

_MIN_SECONDS = 0.1
_BLOCK_VALUES = 2**20
_MAX_VALUES_IN_GRAPH = 2**23  # tensorflow-io decodes a whole file at once.
_UNKNOWN_LENGTH = 2**63 - 1
_MAX_MP3_JUNK = 2048  # Bytes after the last frame: too few to be much audio.
_CUT = "is cut short"

_TAIL_BYTES = 2**23  # How far from the end a tag with no footer may start. Cover art fits.
_APE = b"APETAGEX"
_ID3V2 = rb"[\2-\4]\0.[\0-\x7f]{4}"  # After "ID3" or "3DI": version, flags and size.
# Three letters turn up in audio by chance, so the fields that follow must be text.
_ID3V1 = rb"(?:TAG\+[^\1-\x1f]{180}.{43}|EXT[^\1-\x1f]{90}.{35})?TAG[^\1-\x1f]{94}.{31}\Z"
_MP3_IN_WAV = rb"RIFF.{4}WAVEfmt .{4}\x55\0.*?data(.{4})(?=\xff)"
_WAVE64 = rb"riff.*?(data)\xf3\xac.{10}(.{8})"

_XING = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f]")  # Bit 0: frames are counted.
_MP3_SLACK = 4 * 1152  # Encoders differ by a few frames in what they count.
_LOG_CHARACTERS = 2047  # libsndfile's log stops here.
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class AudioError(ValueError):
    """A recording that cannot be used. The message names it."""

    def __init__(self, name: PathLike, fault: str) -> None:
        super().__init__(f"{os.fspath(name)!r} {fault}.")


def audio_files(
    folder: Path, endings: Collection[str] = ENDINGS, parents: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Walk a folder in order of name. Follow links, but not in a circle, and skip hidden files."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from audio_files(path, endings, parents | {folder.resolve()})
        elif path.suffix.lower() in endings:
            yield path


def load_audio(path: PathLike) -> Samples:
    """Return a WAV, FLAC, MP3, Ogg or AIFF file as float32 samples, mono, at 16 kHz.

    libsndfile's other formats are read too, except raw, SD2 and BW64. ID3, APE and Lyrics3 tags and
    `LIST` or `id3` chunks change nothing. On the classic stack, tensorflow-io decodes 16-bit FLAC
    of up to eight minutes.

    A file is cut short if it holds less audio than its header promises, or lacks Ogg's last page.
    WAV and AIFF may lack the padding byte. A cut cannot be seen in an MP3 without a Xing, Info or
    VBRI frame, or in a file written to a pipe. It may also go unseen in AVR, CAF, IRCAM, MAT5,
    MPC2K, PAF, PVF, SDS, VOC and XI.

    Raises:
        ValueError: If the file is unreadable, cut short, under 0.1 s or over 3 hours long, or is
            an Ogg file of several streams.
    """
    return np.concatenate(list(read_blocks(path)))


def read_blocks(path: PathLike, rate: int = SAMPLE_RATE) -> Iterator[Samples]:
    """Yield what `load_audio` returns, in pieces of bounded size."""
    with _untagged(path := Path(path)) as source:
        head, size = source.read(1024), source.seek(0, os.SEEK_END)
        if head.startswith(b"OggS") and (fault := _ogg_fault(head, source, size)):
            raise AudioError(path, fault)
        is_uncounted = _is_uncounted_mp3(head)
        with _opened(source, hides_size=is_uncounted) as file:
            if _logs_a_cut(file.extra_info):
                raise AudioError(path, _CUT)
            stated = 0 if file.frames == _UNKNOWN_LENGTH else file.frames
            _check_limit(path, stated / file.samplerate)
            promised = _promised_frames(head, size, stated, file.samplerate)
            yield from resampled(_checked(path, file, source, promised), file.samplerate, rate)
        if is_uncounted and size - source.tell() > _MAX_MP3_JUNK:  # Damage ends the count silently.
            raise AudioError(path, "is damaged or cut short")


def stated_seconds(path: Path) -> float:
    """Return the length that a file's header gives, or 0. It decodes nothing, so it is quick."""
    with contextlib.suppress(AudioError), _untagged(path) as source:
        is_guess = _is_uncounted_mp3(source.read(64))
        with _opened(source) as file:
            if file.frames != _UNKNOWN_LENGTH and not is_guess:
                return float(file.frames / file.samplerate)
    return 0.0


def resampled(blocks: Iterable[Samples], rate: float, new_rate: float) -> Iterator[Samples]:
    if rate == new_rate:
        yield from blocks
        return
    stream = extras.require("soxr", "speaker").ResampleStream(rate, new_rate, 1)
    yield from map(stream.resample_chunk, blocks)
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


@functools.cache
def _graph_decoder() -> Callable[[Tensor], Tensor] | None:
    """Return tensorflow-io's decoder of 16-bit FLAC as a graph, or None if that does not load."""
    if BACKEND != "tensorflow" or importlib.util.find_spec("tensorflow_io") is None:
        return None
    with warnings.catch_warnings(), contextlib.suppress(ImportError, NotImplementedError, OSError):
        warnings.simplefilter("ignore")  # Beside the wrong TensorFlow, it warns and then fails.
        tf, audio = tensorflow(), importlib.import_module("tensorflow_io").audio
        decode = tf.function(lambda data: audio.decode_flac(data, dtype=tf.int16), autograph=False)
        return decode.get_concrete_function(tf.TensorSpec((), tf.string))  # type: ignore[no-any-return]
    return None


@contextlib.contextmanager
def _untagged(path: Path) -> Iterator[IO[bytes]]:
    """Open the file, or a temporary copy without its tags. Any error becomes an `AudioError`."""
    soundfile = extras.require("soundfile", "speaker")
    if not path.is_file():
        raise AudioError(path, "is not a file" if path.exists() else "does not exist")
    try:
        with path.open("rb", buffering=0) as file:
            start, stop = _audio_range(path, file)
            file.seek(start)
            if stop - start == path.stat().st_size:
                yield file
                return
            with tempfile.TemporaryFile(buffering=0) as copy:
                with open(copy.fileno(), "wb", closefd=False) as whole:  # Raw writes stop short.
                    shutil.copyfileobj(file, whole)
                copy.truncate(stop - start)
                copy.seek(0)
                yield copy
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise AudioError(path, f"is not audio, or is damaged or cut short ({cause})") from None
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from None


def _opened(source: IO[bytes], hides_size: bool = False) -> "SoundFile":
    """Open it without its name, so that the content decides the format."""
    source.seek(0)
    file = Sizeless(source.fileno(), closefd=False) if hides_size else source.fileno()
    sound_file = extras.require("soundfile", "speaker").SoundFile
    return _interruptible(file, functools.partial(sound_file, file, closefd=False))


def _interruptible(file: object, call: Callable[[], Result]) -> Result:
    """libsndfile reads all but a descriptor through callbacks, which would swallow a Ctrl-C."""
    if isinstance(file, int):
        return call()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _checked(path: Path, file: "SoundFile", source: IO[bytes], promised: int) -> Iterator[Samples]:
    """Yield mono blocks, and then refuse a file that gave fewer frames than it `promised`."""
    frames = 0
    for block in _decode(file, source):
        frames += len(block)
        _check_limit(path, frames / file.samplerate)
        if not np.isfinite(block).all():
            raise AudioError(path, "holds NaN or infinity")
        yield _mono(block)
    if frames < promised:
        raise AudioError(path, _CUT)
    if frames < _MIN_SECONDS * file.samplerate:
        raise AudioError(path, f"is too short: {frames} samples, under {_MIN_SECONDS} s")


def _check_limit(path: Path, seconds: float) -> None:
    if seconds > MAX_HOURS * 3600:
        raise AudioError(
            path, f"is {seconds / 3600:.1f} hours long, over the limit of {MAX_HOURS} hours"
        )


def _decode(file: "SoundFile", source: IO[bytes]) -> Iterator[Samples]:
    """Yield `(frames, channels)` blocks at the file's own rate."""
    is_short = file.frames * file.channels <= _MAX_VALUES_IN_GRAPH
    is_flac = (file.format, file.subtype) == ("FLAC", "PCM_16")
    if is_flac and is_short and (samples := _decode_in_graph(source)) is not None:
        yield samples
        return
    # soundfile seeks after each read, which restarts an MP3 decoder and fails in a streamed FLAC.
    file.seekable = lambda: False
    frames = min(_BLOCK_VALUES // file.channels, 60 * file.samplerate)
    left = file.frames  # Asked for more, the FLAC decoder stumbles over whatever follows.
    read = functools.partial(file.read, dtype="float32", always_2d=True)
    while len(block := _interruptible(file.name, functools.partial(read, min(frames, left)))):
        left -= len(block)
        yield block


def _decode_in_graph(source: IO[bytes]) -> Samples | None:
    """Return None unless tensorflow-io gives the very samples that the file's checksum covers.

    For a cut file it can return no samples, or wrong ones, and no error.
    """
    decode = _graph_decoder()
    if decode is None:
        return None
    position = source.tell()  # libsndfile goes on from here if this fails.
    source.seek(0)
    tf, data = tensorflow(), source.read()
    source.seek(position)
    try:
        samples = decode(tf.constant(data)).numpy()
    except tf.errors.OpError:
        return None
    checksum = hashlib.md5(samples.astype("<i2").tobytes(), usedforsecurity=False).digest()
    return samples.astype(np.float32) / 2**15 if checksum == data[26:42] else None


def _mono(block: Samples) -> Samples:
    """Average the channels. Invert one that is in opposite phase to the first, or they cancel."""
    if block.shape[1] == 1:
        return block[:, 0]
    norms = np.linalg.norm(block, axis=0)
    signs = np.where(block[:, 0] @ block < -0.8 * norms[0] * norms, -1, 1)
    return np.asarray(block @ (signs / len(signs)).astype(np.float32))


def _audio_range(path: Path, file: IO[bytes]) -> tuple[int, int]:
    """Return where the part to decode starts and stops.

    Taggers add their tags to any format. libsndfile would decode one as samples, or fail on it.
    """
    start, stop = 0, file.seek(0, os.SEEK_END)
    while 0 < (size := _first_tag_size(head := _read(file, start, start + 1024))) <= stop - start:
        start += size
    while 0 < (size := _last_tag_size(file, head, start, stop)) <= stop - start:
        stop -= size
    if mp3 := re.match(_MP3_IN_WAV, head, re.S):  # Unwrapped, it is counted as any MP3 is.
        start, size = start + mp3.end(), int.from_bytes(mp3[1], "little")
    elif wave64 := re.match(_WAVE64, head, re.S):  # libsndfile would decode the chunks after it.
        size = wave64.start(1) + int.from_bytes(wave64[2], "little")
    else:
        return start, stop
    size = size if _is_promise(size) else stop - start
    if start + size > stop:
        raise AudioError(path, _CUT)
    return start, start + size


def _read(file: IO[bytes], start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


def _first_tag_size(head: bytes) -> int:
    if re.match(b"ID3" + _ID3V2, head, re.S):
        return _id3v2_size(head[:10])
    return 32 + int.from_bytes(head[12:16], "little") if head.startswith(_APE) else 0


def _last_tag_size(file: IO[bytes], head: bytes, start: int, stop: int) -> int:
    tail = _read(file, max(start, stop - _TAIL_BYTES), stop)
    if tail[-32:-24] == _APE:
        size = int.from_bytes(tail[-20:-16], "little")  # It leaves out the optional header.
        return size + 32 * (tail[-9] >> 7)
    if id3v1 := re.search(_ID3V1, tail[-355:], re.S):
        return len(id3v1[0])
    if tail.endswith((b"LYRICSEND", b"LYRICS200")) and b"LYRICSBEGIN" in tail:
        return len(tail) - tail.rindex(b"LYRICSBEGIN")
    sizes = int.from_bytes(head[4:8], "little"), int.from_bytes(head[4:8], "big")
    if stop - start - 8 in (*sizes, int.from_bytes(head[20:28], "little")):
        return 0  # A WAV, AIFF or RF64 file that is as long as it says holds its own chunks.
    for pattern in (b"LIST(....)INFO", b"id3 (....)ID3", b"ID3 (....)ID3"):
        for chunk in re.finditer(pattern, tail, re.S):
            rest = len(tail) - chunk.start()
            sizes = int.from_bytes(chunk[1], "little"), int.from_bytes(chunk[1], "big")
            if any(rest - 8 in (size, size + size % 2) for size in sizes):
                return rest
    if re.match(b"3DI" + _ID3V2, tail[-10:], re.S):
        return _id3v2_size(tail[-10:])
    for header in re.finditer(b"ID3" + _ID3V2, tail, re.S):
        if _id3v2_size(header[0]) == len(tail) - header.start():
            return len(tail) - header.start()
    return 0


def _id3v2_size(header: bytes) -> int:
    has_footer = header[3] == 4 and header[5] & 0x10
    body = functools.reduce(lambda size, byte: size << 7 | byte, header[6:], 0)
    return body + (20 if has_footer else 10)


def _logs_a_cut(log: str) -> bool:
    """libsndfile lowers a size to fit the file, and logs it as "data : 1602 (should be 1598)"."""
    names = "data|SSND|BODY|Data Size|Data length|Riff size"
    if len(log) >= _LOG_CHARACTERS:  # The audio's size may not be in it, so go by the file's.
        names += "|RIFF|RIFX|FORM"
    sizes = re.findall(rf"^ *(?:{names})[ :]+(\d+) \(?should be (\d+)", log, re.M)
    # Some writers count a pad byte that they omit.
    is_short = any(_is_promise(int(size)) and int(size) > int(real) + 1 for size, real in sizes)
    return is_short or bool(re.search(r"^(\*+ File s|S)eems to be (a )?truncated", log, re.M))


def _is_promise(size: int) -> bool:
    """A program that writes to a pipe claims no size, or about the largest that fits."""
    return 0 < size < 2**62 and abs(size - 2**31) >= 2**25 and abs(size - 2**32) >= 2**25


def _promised_frames(head: bytes, size: int, reported: int, rate: int) -> int:
    """Correct the frames that libsndfile `reported` for the `size` bytes that begin with `head`."""
    if head.startswith(b"NIST_1A") and (count := re.search(rb"sample_count -i (\d+)", head)):
        return int(count[1])
    if not head.startswith(b"\xff"):  # It is no MP3.
        return reported
    if xing := _XING.search(head[:64]):
        # Some encoders count tags among the bytes, so it takes both counts to show a small cut.
        lacks_bytes = xing[0][-1] & 2 and int.from_bytes(head[xing.end() + 4 :][:4]) > size
        return reported if lacks_bytes else reported - _MP3_SLACK
    if head[36:40] == b"VBRI":
        return int.from_bytes(head[50:54]) * (1152 if rate >= 32_000 else 576) - _MP3_SLACK
    return reported - _MP3_SLACK


def _is_uncounted_mp3(head: bytes) -> bool:
    """libsndfile guesses the length of such a file from its size, and stops decoding there."""
    return head.startswith(b"\xff") and not _XING.search(head[:64])


class Sizeless(io.FileIO):
    """A file that hides its size, so that libsndfile counts an MP3's frames and does not guess."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(0) if whence == os.SEEK_END else super().seek(offset, whence)


def _ogg_fault(head: bytes, file: IO[bytes], size: int) -> str | None:
    """Ogg records no length, but its last page has a flag and a checksum."""
    tail = _read(file, max(size - 2**17, 0), size)  # Twice the largest page.
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return _CUT
    body = 27 + page[26]
    blanked = page[:22] + bytes(4) + page[26 : body + sum(page[27:body])]
    # Ogg's checksum is zlib's with the bits in the other order, and no inversions.
    checksum = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    if checksum.to_bytes(4, "big").translate(_MIRRORED) != page[22:26]:
        return _CUT
    return None if page[14:18] == head[14:18] else "holds several streams, and only one can be read"
