"""Lay out a block's shared memory, and work out every thread's addresses in advance.

An *access* is an array with an index for each thread. Accesses that differ by a constant share one
register, which a thread fills from a table. So the loop over time computes no address, whatever
the shapes are.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from keras_ttrnn.targets.cuda.tiles import WARP, Indices, Mask

_BANKS = 32
_MAX_PADDING = 12
_REGISTER = 6  # What one more register for addresses is worth, in cycles of shared memory.


@dataclass(eq=False)
class SharedArray:
    """A node's numbers in shared memory, in rows of `width` that start `pitch` apart.

    Attributes:
        copies: How many partial sums of it lie one after another. A reader adds them up.
        widths: The row widths that its readers and writers use, among which `width` is chosen.
    """

    size: int
    copies: int = 1
    widths: set[int] = field(default_factory=set)
    accesses: list[Indices] = field(default_factory=list)
    start: int = 0
    width: int = 1
    pitch: int = 1

    @property
    def span(self) -> int:
        """The floats that one copy takes."""
        return -(-self.size // self.width) * self.pitch

    def addresses(self, indices: Indices) -> Indices:
        """An index past `size` is in a later copy."""
        copy, index = np.divmod(indices, self.size)
        address = self.start + copy * self.span + index // self.width * self.pitch
        return np.where(indices < 0, -1, address + index % self.width)

    def choose_pitch(self) -> None:
        """Choose the padding with the fewest bank conflicts and address registers."""
        accesses = np.array(self.accesses)
        warps = accesses.reshape(len(accesses), -1, WARP)
        one_warp = warps[np.arange(len(warps)), (warps >= 0).sum(2).argmax(1)]
        busy = (warps >= 0).any(2).sum(1)

        def cost(layout: tuple[int, int]) -> tuple[int, int]:
            self.width, self.pitch = layout
            patterns = {row.tobytes() for row in _pattern(self.addresses(accesses))[0]}
            return busy @ _cycles(self.addresses(one_warp)) + _REGISTER * len(patterns), self.span

        layouts = [(1, 1)] + [
            (width, width + padding)
            for width in sorted(self.widths)
            for padding in range(1, 1 + min(width, _MAX_PADDING))
        ]
        self.width, self.pitch = min(layouts, key=cost)


class Addresses:
    """Writes each access with a placeholder, and fills those in once the buffers are laid out.

    An array is a `SharedArray`, or the C of a pointer. Only the active threads run the code.
    """

    def __init__(self) -> None:
        self.table: list[Indices] = []
        self._accesses: list[tuple[SharedArray | str, Indices]] = []

    def load(
        self, array: SharedArray | str, indices: Indices, is_active: Mask | bool = True
    ) -> str:
        """Return an expression, which is zero for a thread with no index."""
        number, register = self._tokens(array, indices)
        return f"({register} < 0 ? 0.0f : {number})" if _has_gaps(indices, is_active) else number

    def store(
        self, array: SharedArray | str, indices: Indices, value: str, is_active: Mask | bool = True
    ) -> list[str]:
        """Return a statement, or none. Of the threads with the same index, the first writes."""
        if indices.max() < 0:
            return []
        firsts, writers = np.unique(indices, return_index=True)[1], np.full_like(indices, -1)
        writers[firsts] = indices[firsts]
        number, register = self._tokens(array, writers)
        return [f"if ({register} >= 0) " * _has_gaps(writers, is_active) + f"{number} = {value};"]

    def resolved(self, lines: list[str]) -> list[str]:
        """Return the finished lines, after those that fill their registers."""
        names: dict[bytes, str] = {}
        filling = []

        def resolve(token: re.Match[str]) -> str:
            array, indices = self._accesses[int(token[2])]
            addresses = indices if isinstance(array, str) else array.addresses(indices)
            pattern, least = _pattern(addresses)
            if (key := pattern.tobytes()) not in names:
                names[key] = f"a{len(self.table)}"
                filling.append(f"const int {names[key]} = places[{len(self.table)}][thread];")
                self.table.append(pattern)
            return names[key] if token[1] == "@" else f"{names[key]} + {least.item()}"

        finished = [re.sub(r"([$@])(\d+)", resolve, line) for line in lines]
        return filling + finished

    def _tokens(self, array: SharedArray | str, indices: Indices) -> tuple[str, str]:
        """Return the number that is accessed, and the register that holds its address."""
        count = len(self._accesses)
        self._accesses.append((array, indices))
        if isinstance(array, SharedArray):
            array.accesses.append(indices)
        return f"{array if isinstance(array, str) else 'shared'}[${count}]", f"@{count}"


def lay_out(buffers: list[SharedArray]) -> int:
    """Place the buffers one after another, and return the floats that they take together."""
    end = 0
    for buffer in buffers:
        buffer.start = end
        if buffer.widths:
            buffer.choose_pitch()
        end += buffer.copies * buffer.span
    return end


def _has_gaps(indices: Indices, is_active: Mask | bool) -> bool:
    return bool((is_active & (indices < 0)).any())


def _pattern(addresses: Indices) -> tuple[Indices, Indices]:
    """Split each access into its least address, and every thread's distance from that."""
    least = np.where(addresses < 0, addresses.max(), addresses).min(-1, keepdims=True)
    return np.where(addresses < 0, -1, addresses - least), least


def _cycles(addresses: Indices) -> Indices:
    """Count each access's cycles. A bank serves one address a cycle, to any number of lanes."""
    ordered = np.sort(addresses)
    is_new = np.diff(ordered, prepend=-1) > 0
    in_bank = (ordered[..., None] % _BANKS == np.arange(_BANKS)) & is_new[..., None]
    return np.asarray(in_bank.sum(1).max(1))
