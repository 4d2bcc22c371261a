"""Compare what a file's header promises with what is there.

libsndfile cannot be asked: it lowers the promise to fit the file, and reads what is left.
"""

import re
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from keras_ttrnn.data.audio.span import Span

CUT = "is cut short"

_MP3_IN_WAV = 0x55
_XING = re.compile(rb"(?:Xing|Info)\0\0\0[\1\3\5\7\x09\x0b\x0d\x0f]")  # Bit 0: frames are counted.
_MP3_SLACK = 4 * 1152  # Encoders differ by a few frames in what they count.
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def fault(span: Span) -> str | None:
    """Say why the file cannot be read whole, if that shows without decoding it."""
    head = span[:12]
    if head.startswith(b"OggS"):
        return _ogg_fault(span)
    ends = (end(span) for magic, end in _AUDIO_ENDS.items() if head.startswith(magic))
    return CUT if next(ends, 0) > span.size else None


def decodable(span: Span) -> Span:
    """Return the part to give to libsndfile, which is nearly always all of it."""
    if span[:4] == b"riff":  # It would take the chunks that follow the audio for samples.
        start, size = _WAVE64.find(span, b"data")
        if size and start + size + 24 <= span.size:
            return span.part(0, start + size)
    if span[:4] == b"RIFF" and span.number(_RIFF.find(span, b"fmt ")[0], "<H") == _MP3_IN_WAV:
        start, size = _RIFF.find(span, b"data")
        if span.number(start, "B") == 0xFF:  # Unwrapped, it is measured as any MP3 is.
            return span.part(start, min(start + size, span.size) if size else span.size)
    return span


def has_mp3_count(span: Span) -> bool:
    """Without this count of frames, libsndfile guesses an MP3's length from its size."""
    return _XING.search(span[:64]) is not None


def promised_mp3_frames(span: Span, reported: int, rate: int) -> int:
    if xing := _XING.search(span[:64]):
        # Some encoders count tags among the bytes, so it takes both counts to show a small cut.
        lacks_bytes = xing[0][-1] & 2 and span.number(xing.end() + 4, ">I") > span.size
        return reported if lacks_bytes else reported - _MP3_SLACK
    if span[36:40] == b"VBRI":
        return span.number(50, ">I") * (1152 if rate >= 32_000 else 576) - _MP3_SLACK
    return 0


@dataclass(frozen=True)
class _Chunks:
    """A container of chunks, each a name, a size and a body.

    Attributes:
        first: Where the first chunk starts.
        layout: Reads the size from a chunk's header.
        counted: How much of that header the size includes.
    """

    first: int
    layout: str
    alignment: int
    counted: int = 0

    def find(self, span: Span, *names: bytes) -> tuple[int, int]:
        """Return the start and size of a chunk's body. The size is 0 if it is not known."""
        at = self.first
        while re.fullmatch(b"[^\0]...", name := span[at : at + 4], re.S):
            size = max(_size(span, at, self.layout) - self.counted, 0)
            at += struct.calcsize(self.layout)
            if name in names:
                return at, size
            at += size + -size % self.alignment
        return 0, 0

    def audio_end(self, span: Span) -> int:
        start, size = self.find(span, b"data", b"SSND", b"BODY")
        return start + size - (self.alignment == 2)  # Some writers count a pad byte and omit it.


_RIFF = _Chunks(12, "<4xI", alignment=2)
_IFF = _Chunks(12, ">4xI", alignment=2)
_CAF = _Chunks(8, ">4xQ", alignment=1)
_WAVE64 = _Chunks(40, "<16xQ", alignment=8, counted=24)


def _size(span: Span, offset: int, layout: str) -> int:
    """Return 0 for what a program claims when it writes to a pipe: about all that fits."""
    size = span.number(offset, layout)
    if layout.endswith("Q"):
        return 0 if size >= 2**62 else size
    return 0 if abs(size - 2**31) < 2**25 or size > 2**32 - 2**25 else size


def _rf64_end(span: Span) -> int:
    sizes, has_sizes = _RIFF.find(span, b"ds64")
    if not has_sizes:
        return _RIFF.audio_end(span)
    return _RIFF.find(span, b"data")[0] + _size(span, sizes + 8, "<Q")


def _caf_end(span: Span) -> int:
    return max(_CAF.audio_end(span), sum(_CAF.find(span, b"pakt")))  # ALAC needs its index.


def _nist_end(span: Span) -> int:
    head = span[:1024].partition(b"end_head")[0]
    size = 1
    for name in (b"sample_count", b"channel_count", b"sample_n_bytes"):
        field = re.search(name + rb" -\w+ (\d+)", head)
        size *= int(field[1]) if field else name != b"sample_count"
    header = re.match(rb"NIST_1A\n *(\d+)", head)
    # A compressed file is smaller than its samples. libsndfile refuses it for what it is.
    return int(header[1]) + size if header and b"embedded" not in head else 0


def _voc_end(span: Span) -> int:
    at = span.number(20, "<H")
    while kind := span.number(at, "B"):
        at += 4 + (span.number(at, "<I") >> 8)
        # Samples can follow the first block of sound: SoX leaves 8 bytes out of its size, and
        # libsndfile lets a size overflow. Only otherwise is a 2 the mark of a further block.
        goes_on = span.number(at, "B") == 2 and at + 9 < span.size < 2**24
        if kind in (1, 9) and not goes_on:
            break
    return at


def _mat4_end(span: Span, order: str) -> int:
    at = 28 + span.number(16, order)  # The first matrix holds the rate.
    kind, rows, columns, _, name = (span.number(at + 4 * i, order) for i in range(5))
    return at + 20 + name + rows * columns * {0: 8, 1: 4, 2: 4, 3: 2}.get(kind // 10 % 10, 0)


def _mat5_end(span: Span) -> int:
    order = "<I" if span[126:128] == b"IM" else ">I"
    at = 128
    if span.number(160, order) == span.number(164, order) == 1:  # This matrix holds the rate.
        at += 8 + span.number(132, order)
    at += 40  # To the name. The matrix's own size is no use: libsndfile overstates it.
    name = 0 if span.number(at, order) >> 16 else span.number(at + 4, order)
    at += 8 + name + -name % 8
    return at + 8 + span.number(at + 4, order)


def _sds_end(span: Span) -> int:
    frames = sum(span.number(10 + i, "B") << 7 * i for i in range(3))
    in_packet = 120 // max((span.number(6, "B") + 6) // 7, 1)
    return 21 + 127 * -(-frames // in_packet)


def _avr_end(span: Span) -> int:
    channels = 1 + span.number(13, "B") % 2
    return 128 + span.number(26, ">I") * channels * span.number(14, ">H") // 8


# Where the audio ends, by how the file starts. FLAC and MP3 promise frames, which only decoding
# can count. libsndfile knows HTK by its exact size. IRCAM, PAF and PVF promise nothing.
_AUDIO_ENDS: dict[bytes, Callable[[Span], int]] = {
    b"RIFF": _RIFF.audio_end,
    b"RIFX": _IFF.audio_end,
    b"FORM": _IFF.audio_end,
    b"riff": _WAVE64.audio_end,
    b"RF64": _rf64_end,
    b"caff": _caf_end,
    b".snd": lambda span: span.number(4, ">I") + _size(span, 8, ">I"),
    b"dns.": lambda span: span.number(4, "<I") + _size(span, 8, "<I"),
    b"NIST": _nist_end,
    b"Creative": _voc_end,
    b"\0\0\0\0\1\0\0\0\1\0\0\0": lambda span: _mat4_end(span, "<I"),
    b"\0\0\3\xe8\0\0\0\1\0\0\0\1": lambda span: _mat4_end(span, ">I"),
    b"MATLAB 5": _mat5_end,
    b"\xf0\x7e": _sds_end,
    b"2BIT": _avr_end,
    b"\1\4": lambda span: 42 + span.number(30, "<I") * (4 if span.number(21, "B") else 2),  # MPC
    b"ALawSoundFil": lambda span: 32 + span.number(18, ">I"),  # WVE
    b"Extended Ins": lambda span: 338 + span.number(298, "<I"),  # XI
}


def _ogg_fault(span: Span) -> str | None:
    """Ogg promises no length, but marks its last page."""
    tail = span[-(2**17) :]  # Twice the largest page.
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return CUT
    body = 27 + page[26]
    blanked = page[:22] + bytes(4) + page[26 : body + sum(page[27:body])]
    # Ogg's checksum is zlib's with the bits in the other order, and no inversions.
    checksum = zlib.crc32(blanked.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    if checksum.to_bytes(4, "big").translate(_MIRRORED) != page[22:26]:
        return CUT
    return None if page[14:18] == span[14:18] else "holds several streams, and only one can be read"
