"""Read an ONNX file that may be damaged, and run it in ONNX Runtime."""

import math
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from keras_ttrnn import extras

onnx, runtime = extras.require("onnx", "onnx"), extras.require("onnxruntime", "onnx")

FIXED = "keras_ttrnn.fixed"  # In the metadata of a file that we wrote: a default for `fixed`.

MAX_BYTES = 2**30  # Of the file and its external data together.
MAX_NODES = 100_000
MAX_SECONDS = 30  # For one run on a few examples.


def read(path: Path) -> Any:
    """Return the model, with all its weights inside it and no functions of its own."""
    if not path.is_file():
        raise ValueError("there is no such file")
    _check_size(path.stat().st_size)
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except Exception:  # Each of protobuf's parsers has errors of its own.
        raise ValueError("it is damaged, or is not ONNX") from None
    if not (model.graph.output and model.opset_import):
        raise ValueError("it is damaged, or is not ONNX")
    if model.functions:
        model = extras.require("onnx.inliner", "onnx").inline_local_functions(model)
    inside = list(graphs(model.graph))
    if (count := sum(len(graph.node) for graph in inside)) > MAX_NODES:
        raise ValueError(f"it has {count:,} nodes, and the limit is {MAX_NODES:,}")
    if any(graph.sparse_initializer for graph in inside):
        raise ValueError("it has sparse weights")
    tensors = [tensor for graph in inside for tensor in _tensors(graph)]
    sizes = list(map(_bytes, tensors))
    _check_size(sum(sizes))
    for tensor, size in zip(tensors, sizes, strict=True):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            _load_external(tensor, size, path.parent)
    return model


def graphs(graph: Any) -> Iterator[Any]:
    """Yield a graph, and the branches and loop bodies in it at any depth."""
    yield graph
    for node in graph.node:
        for body in bodies(node):
            yield from graphs(body)


def bodies(node: Any) -> list[Any]:
    return [each.g for each in node.attribute if each.type == onnx.AttributeProto.GRAPH]


def reads(node: Any) -> list[str]:
    """Return the names of a node's inputs, and those that the nodes of its bodies read."""
    inside = (each for body in bodies(node) for each in body.node)
    return [*filter(None, node.input), *(name for each in inside for name in reads(each))]


def opset(model: Any) -> int:
    return int(max(x.version for x in model.opset_import if x.domain in ("", "ai.onnx")))


def label(node: Any) -> str:
    return repr(node.name or next(iter(node.output), ""))


def first_line(error: BaseException) -> str:
    """A library's message may quote the file, so it is made printable."""
    return repr(next(iter(str(error).strip().splitlines()), type(error).__name__)[:300])[1:-1]


class Session:
    """ONNX Runtime on one core. Any failure is a `ValueError`."""

    def __init__(self, model: Any) -> None:
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        content, providers = model.SerializeToString(), ["CPUExecutionProvider"]
        try:
            self._own = runtime.InferenceSession(content, options, providers, enable_fallback=False)
        except Exception as error:  # Its errors share no other base.
            raise ValueError(f"ONNX Runtime cannot load it: {first_line(error)}") from None

    def __call__(self, inputs: Mapping[str, Any]) -> list[Any]:
        options = runtime.RunOptions()
        options.log_severity_level = 4
        timer = threading.Timer(MAX_SECONDS, setattr, (options, "terminate", True))
        timer.start()
        try:
            return list(self._own.run(None, dict(inputs), options))
        except Exception as error:
            if options.terminate:
                raise TimeoutError(f"it runs for over {MAX_SECONDS} s on one batch") from None
            raise ValueError(f"ONNX Runtime cannot run it: {first_line(error)}") from None
        finally:
            timer.cancel()


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}")


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    for attribute in (each for node in graph.node for each in node.attribute):
        yield from [attribute.t] if attribute.HasField("t") else attribute.tensors
        if attribute.HasField("sparse_tensor") or attribute.sparse_tensors:
            raise ValueError("it has sparse weights")


def _bytes(tensor: Any) -> int:
    if tensor.data_type not in onnx.helper.get_all_tensor_dtypes() or min([0, *tensor.dims]) < 0:
        raise ValueError(f"its tensor {tensor.name!r} is damaged")
    size = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    return int(math.prod(tensor.dims) * size)


def _load_external(tensor: Any, size: int, folder: Path) -> None:
    """ONNX's own reader has let a file name any path, in versions that are still in use."""
    entries = {each.key: each.value for each in tensor.external_data}
    location, offset = entries.get("location", ""), entries.get("offset", "0")
    source = (folder / location).resolve()
    if not source.is_relative_to(folder.resolve()):
        raise ValueError(f"its weights are in {location!r}, which is outside its own folder")
    if not source.is_file():
        raise ValueError(f"its weights are in {location!r}, which is missing")
    if not offset.isdecimal() or int(offset) + size > source.stat().st_size:
        raise ValueError(f"its weights are in {location!r}, which is cut short")
    with source.open("rb") as file:
        file.seek(int(offset))
        tensor.raw_data = file.read(size)
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
