"""Choose the loop over time: in generated C where that can serve, or else the back end's own."""

from collections.abc import Callable

from keras_ttrnn.backend.compat import BACKEND, Tensor, framework
from keras_ttrnn.engine.native import scan as native
from keras_ttrnn.engine.native.setting import falling_back
from keras_ttrnn.engine.recurrence import Recurrence, Weights

if BACKEND == "tensorflow":
    from keras_ttrnn.engine.compiled.scan import scan as own_scan
    from keras_ttrnn.engine.compiled.tiling import workload as workload
else:
    from keras_ttrnn.engine.portable import scan as own_scan
    from keras_ttrnn.engine.portable import workload as workload


def scan(
    recurrence: Recurrence,
    weights_for: Callable[[Recurrence], Weights],
    inputs: Tensor,
    states: list[Tensor],
    **options: Tensor,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does. The native loop has plans, and so weights, of its own."""
    if native.is_wanted():
        with falling_back():
            return native.scan(recurrence, weights_for, inputs, states, **options)
    final, outputs = own_scan(recurrence, weights_for(recurrence), inputs, states, **options)
    return final, outputs


if BACKEND == "tensorflow":  # Or it would rewrite all the Python that writes and compiles the C.
    scan = framework.autograph.experimental.do_not_convert(scan)
