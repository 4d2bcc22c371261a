"""The real GPU, if there is one."""

import pytest

from keras_ttrnn.targets.cuda import driver


def _found():
    try:
        return driver.find_gpu(0)
    except driver.CudaError:
        return None


REAL = _found()
needs_a_gpu = pytest.mark.skipif(REAL is None, reason="needs an NVIDIA GPU")
