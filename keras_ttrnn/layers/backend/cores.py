"""The processor, and how much of it this process may use."""

import functools

import numpy as np


@functools.cache
def usable_cores() -> int:
    """Count the cores that affinity and a container's quota leave. Thread pools, too, ask once."""
    import joblib  # It is slow to import, and most users of a saved model never get here.

    return int(joblib.cpu_count())


@functools.cache
def has_avx_512() -> bool:
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", ())
    return any(name.startswith(("AVX512", "X86_V4")) for name in found)
