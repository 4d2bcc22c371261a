"""How much of the machine this process may use."""

import functools


@functools.cache
def usable_cores() -> int:
    """Count the cores that affinity and a container's quota leave. Thread pools, too, ask once."""
    import joblib  # It is slow to import, and most users of a saved model never get here.

    return int(joblib.cpu_count())
