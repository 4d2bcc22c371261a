"""The real card, if there is one."""

import pytest

from keras_ttrnn.targets.cuda import driver as cards


def _found():
    try:
        return cards.card(0)
    except cards.CudaError:
        return None


REAL = _found()
needs_a_card = pytest.mark.skipif(REAL is None, reason="needs an NVIDIA GPU")
