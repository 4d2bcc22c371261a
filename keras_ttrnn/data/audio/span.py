"""A range of a file's bytes, which reads as a file of its own."""

import os
import struct
from dataclasses import dataclass
from typing import BinaryIO


@dataclass
class Span:
    """Slice it for bytes, or give it to soundfile.

    Attributes:
        hides_size: Whether `seek` takes the start for the end.
        error: What a read for libsndfile ran into. An exception cannot pass through its C.
    """

    file: BinaryIO
    start: int
    size: int
    hides_size: bool = False
    position: int = 0
    error: OSError | None = None

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self.size)
        before = self.file.tell()  # libsndfile may be reading from the same descriptor.
        self.file.seek(self.start + start)
        data = self.file.read(max(stop - start, 0))
        self.file.seek(before)
        return data

    def part(self, start: int, stop: int) -> "Span":
        return Span(self.file, self.start + start, stop - start)

    def number(self, offset: int, layout: str) -> int:
        """Return the integer that `struct` finds there. Bytes past the end count as zeros."""
        width = struct.calcsize(layout)
        return int(struct.unpack(layout, self[offset : offset + width].ljust(width, b"\0"))[0])

    def read(self, count: int) -> bytes:
        try:
            data = self[self.position : self.position + count]
        except OSError as error:
            self.error, data = error, b""
        self.position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        position = (0, self.position, 0 if self.hides_size else self.size)[whence] + offset
        if 0 <= position < 2**63:  # As with a real file, a seek to nowhere moves nothing.
            self.position = position

    def tell(self) -> int:
        return self.position
