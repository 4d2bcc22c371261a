import pytest

from keras_ttrnn.layers.backend.compat import BACKEND, framework
from keras_ttrnn.layers.backend.devices import is_out_of_memory, without_tf32
from keras_ttrnn.layers.backend.ops import ops

pytestmark = [pytest.mark.stack, pytest.mark.backend]


def may_use_tf32():
    if BACKEND == "jax":
        return framework.config.jax_default_matmul_precision != "highest"
    if BACKEND == "torch":
        return framework.backends.cudnn.rnn.fp32_precision == "tf32"
    return framework.config.experimental.tensor_float_32_execution_enabled()


def test_tf32_is_off_inside_the_block_alone():
    assert may_use_tf32()
    with without_tf32():
        assert not may_use_tf32()
    assert may_use_tf32()


def test_each_back_ends_lack_of_memory_is_known():
    with pytest.raises(Exception, match=r"(?i)memory|OOM") as caught:
        ops.convert_to_numpy(ops.zeros((2**24, 2**24)))
    assert is_out_of_memory(caught.value)
    assert not is_out_of_memory(RuntimeError("Another fault."))
