"""The loop over time that suits the back end."""

from keras_ttrnn.backend.compat import BACKEND

if BACKEND == "tensorflow":
    from keras_ttrnn.engine.compiled.scan import scan
    from keras_ttrnn.engine.compiled.tiling import workload
else:
    from keras_ttrnn.engine.portable import scan, workload

__all__ = ["scan", "workload"]
