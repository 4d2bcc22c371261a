"""Find the audio between the tags that taggers put round a file of any format.

Left in, a tag is decoded as samples, taken for damage, or makes up for what a cut file lacks.
"""

import functools
import os
import re
from typing import BinaryIO

from keras_ttrnn.data.audio.span import Span

_SEARCHED_BYTES = 2**23  # For a tag that has no footer. Cover art fits.
_APE = b"APETAGEX"
_ID3V2 = rb"[\2-\4]\0.[\0-\x7f]{4}"  # After "ID3" or "3DI": version, flags and size.
# Three letters turn up in audio by chance, so the fields that follow must be text.
_ID3V1 = re.compile(
    rb"(?:TAG\+[^\1-\x1f]{180}.{43}|EXT[^\1-\x1f]{90}.{35})?TAG[^\1-\x1f]{94}.{31}\Z", re.S
)


def untagged(file: BinaryIO) -> Span:
    span = Span(file, 0, file.seek(0, os.SEEK_END))
    while 0 < (size := _leading_size(span)) <= span.size:
        span = span.part(size, span.size)
    while 0 < (size := _trailing_size(span)) <= span.size:
        span = span.part(0, span.size - size)
    return span


def _leading_size(span: Span) -> int:
    if re.match(b"ID3" + _ID3V2, span[:10], re.S):
        return _id3v2_size(span[:10])
    return 32 + span.number(12, "<I") if span[:8] == _APE else 0


def _trailing_size(span: Span) -> int:
    if span[-32:-24] == _APE:
        size = span.number(span.size - 20, "<I")  # It leaves out the header, if there is one.
        return size + 32 * (span[-size - 32 : -size - 24] == _APE)
    if re.match(b"3DI" + _ID3V2, span[-10:], re.S):
        return _id3v2_size(span[-10:])
    if id3v1 := _ID3V1.search(span[-355:]):
        return len(id3v1[0])
    tail = span[-_SEARCHED_BYTES:]
    if tail.endswith((b"LYRICSEND", b"LYRICS200")) and b"LYRICSBEGIN" in tail:
        return len(tail) - tail.rindex(b"LYRICSBEGIN")
    return _chunk_size(tail)


def _chunk_size(tail: bytes) -> int:
    """Measure a last tag that only its header marks: a chunk of WAV or AIFF, or a bare ID3v2."""
    for pattern in (b"LIST(....)INFO", b"id3 (....)ID3", b"ID3 (....)ID3"):
        for chunk in re.finditer(pattern, tail, re.S):
            rest = len(tail) - chunk.start()
            sizes = int.from_bytes(chunk[1], "little"), int.from_bytes(chunk[1], "big")
            if any(rest - 8 in (size, size + size % 2) for size in sizes):
                return rest
    for header in re.finditer(b"ID3" + _ID3V2, tail, re.S):
        if _id3v2_size(header[0]) == len(tail) - header.start():
            return len(tail) - header.start()
    return 0


def _id3v2_size(header: bytes) -> int:
    has_footer = header[3] == 4 and header[5] & 0x10
    body = functools.reduce(lambda size, byte: size << 7 | byte, header[6:], 0)
    return body + (20 if has_footer else 10)
