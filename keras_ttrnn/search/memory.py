"""Free what TensorFlow keeps of a finished trial: about 30 MB for each compiled TT layer.

`keras.backend.clear_session` frees neither of the two causes, and TensorFlow has no public call
that does. If its internals move, these do nothing and the search merely uses more memory.
"""

import contextlib
import importlib
from collections.abc import Iterator

from keras_ttrnn.layers.backend.compat import BACKEND, tensorflow

_CPU = "/job:localhost/replica:0/task:0/device:CPU:0"
_XLA_CACHE_TYPE = "N10tensorflow14DeviceCompilerIN3xla15LocalExecutableENS1_11LocalClientEEE"
_XLA_CACHE = {"device": _CPU, "container": "localhost", "name": "xla_device_compiler"}


@contextlib.contextmanager
def released() -> Iterator[None]:
    """Afterwards, drop the gradient functions that the block registered, and all compiled code."""
    if BACKEND != "tensorflow":
        yield
        return
    from keras_ttrnn.layers.engine.xla import scan  # It imports TensorFlow.

    ops = importlib.import_module("tensorflow.python.framework.ops")
    gradients = getattr(getattr(ops, "_gradient_registry", None), "_registry", {})
    before = set(gradients)
    try:
        yield
    finally:
        scan.forget_programs()
        for name in gradients.keys() - before:
            if name.startswith("CustomGradient-"):  # Each holds on to a whole graph.
                del gradients[name]
        destroy_xla_cache()


def destroy_xla_cache() -> bool:
    """Return whether there was one. XLA evicts nothing, and compiles again what is still used."""
    tf, protos = tensorflow(), importlib.import_module("tensorflow.core.framework.tensor_pb2")
    # A resource is found by its name and the hash of its C++ type.
    code = int(tf.strings.to_hash_bucket(_XLA_CACHE_TYPE, 2**63 - 1))
    proto = protos.TensorProto(
        dtype="DT_RESOURCE", resource_handle_val=[{**_XLA_CACHE, "hash_code": code}]
    )
    with contextlib.suppress(tf.errors.OpError), tf.device(_CPU):
        handle = tf.io.parse_tensor(proto.SerializeToString(), tf.resource)
        tf.raw_ops.DestroyResourceOp(resource=handle, ignore_lookup_error=False)
        return True
    return False
