"""How much a forward pass may keep for its backward pass."""

import contextlib
import os
from pathlib import Path

_LEAST_BYTES = 2**29
_SHARE = 16  # Each layer and direction has a record, and other programs need memory too.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def record_limit() -> int:
    """Return it in bytes. Past it, steps are run again, which takes a third longer."""
    return max(_LEAST_BYTES, _usable_bytes() // _SHARE)


def _usable_bytes() -> int:
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Not every system tells.
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit.
            sizes.append(int(Path(path).read_bytes()))
    return min(sizes, default=0)
