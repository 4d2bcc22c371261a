"""Change a user's layer for a while, and put it back."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def overridden(layer: Any, **values: Any) -> Iterator[None]:
    """Set attributes for a while, unseen by Keras's tracking."""
    attributes = vars(layer)
    before = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values:
            del attributes[name]
        attributes.update(before)
