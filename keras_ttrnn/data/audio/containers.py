"""What libsndfile leaves to its caller: removing tags, and noticing that a file is cut short."""

import functools
import io
import os
import re
import zlib
from typing import IO

CUT = "is cut short"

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


def audio_range(file: IO[bytes]) -> tuple[int, int] | None:
    """Return where the part to decode starts and stops, or None if that part is cut short.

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
    return (start, start + size) if start + size <= stop else None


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


def logs_a_cut(log: str) -> bool:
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


def promised_frames(head: bytes, size: int, reported: int, rate: int) -> int:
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


def is_uncounted_mp3(head: bytes) -> bool:
    """libsndfile guesses the length of such a file from its size, and stops decoding there."""
    return head.startswith(b"\xff") and not _XING.search(head[:64])


class Sizeless(io.FileIO):
    """A file that hides its size, so that libsndfile counts an MP3's frames and does not guess."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(0) if whence == os.SEEK_END else super().seek(offset, whence)


def ogg_fault(head: bytes, file: IO[bytes], size: int) -> str | None:
    """Ogg records no length, but its last page has a flag and a checksum."""
    tail = _read(file, max(size - 2**17, 0), size)  # Twice the largest page.
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return CUT
    body = 27 + page[26]
    blanked = page[:22] + bytes(4) + page[26 : body + sum(page[27:body])]
    # Ogg's checksum is zlib's with the bits in the other order, and no inversions.
    checksum = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    if checksum.to_bytes(4, "big").translate(_MIRRORED) != page[22:26]:
        return CUT
    return None if page[14:18] == head[14:18] else "holds several streams, and only one can be read"
