"""Keep a Keras model inside the ONNX file that is written from it, and read it back.

The file's metadata holds the model's config, and says which of the file's tensors are its weights.
So reading it back needs no trace, and gives the same layers, tensor trains included. A digest of
the graph tells whether the file has been edited since. Then it is imported as any other.
"""

import base64
import contextlib
import dataclasses
import functools
import hashlib
import json
import re
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, all_layers, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.models.carrying import functional, lone_or_all, named_inputs, named_outputs
from keras_ttrnn.models.description import DataDescription, signature_of
from keras_ttrnn.models.importing import checking, files, layouts
from keras_ttrnn.models.loading import remember_original
from keras_ttrnn.targets.onnx import runtime
from keras_ttrnn.targets.onnx.runtime import Arrays, OnnxFunction, Session, Signature

_MODEL, _STREAM, _DIGEST = "keras_ttrnn.model", "keras_ttrnn.stream", "keras_ttrnn.digest"
_MOST_PARTS = 8  # A bias may be written gate by gate.
_BATCH = 4
_LENGTHS = 24, 250, 4000, 64_000  # The first that the file takes is checked.
# A config may name only layers and their arguments, and none that would run or read anything else.
_MODULES = re.compile(
    r"keras_ttrnn\..*|(tf_)?keras(\.src)?"
    r"(\.(layers|models|engine|ops|initializers|regularizers|constraints|activations)\b.*)?"
)
_UNSAFE = re.compile(r"Lambda|__lambda__|TFSMLayer|\w+Wrapper|\w+Lookup|TextVectorization")
_OPERATORS = re.compile(r"(math|nn|__operators__)\.\w+")  # Keras 2 keeps these by name.


def embed(proto: onnx.ModelProto, model: keras.Model, streams: bool) -> None:
    """Add to the file what `model_in` needs. A model that has no config leaves it as it is."""
    try:
        config = keras.saving.serialize_keras_object(model)
        config.pop("compile_config", None)
        text = json.dumps(config, separators=(",", ":"))
    except (NotImplementedError, RecursionError, TypeError, ValueError):
        return
    tensors = {each.raw_data: each.name for each in proto.graph.initializer}
    names, rest = [], []
    for weight in model.weights:
        content = as_array(ops.convert_to_tensor(weight)).astype("<f4").tobytes()
        names.append(_tensors_of(content, tensors))
        rest.append(b"" if names[-1] else content)  # Such as those of a batch normalisation.
    header = json.dumps({"keras": KERAS_VERSION, "weights": names})
    packed = zlib.compress(b"\n".join([header.encode(), text.encode(), b"".join(rest)]), 9)
    proto.metadata_props.add(key=_MODEL, value=base64.b85encode(packed).decode())
    if streams:
        proto.metadata_props.add(key=_STREAM, value="true")
    proto.metadata_props.add(key=_DIGEST, value=_digest(proto))


def is_stream(proto: onnx.ModelProto) -> bool:
    """Whether the file takes one step, and is read as the model of sequences that it came from."""
    return _STREAM in files.metadata(proto) and _is_intact(proto)


def model_in(proto: onnx.ModelProto, fixed: Mapping[str, float]) -> keras.Model | None:
    """Return the model that we wrote the file from, or None if the file must be traced."""
    has_model = _MODEL in files.metadata(proto)
    reason = "it does not hold the model that it was written from"
    if has_model:
        try:
            return _checked_model(proto, fixed)
        except Exception as error:  # Any of Keras's layers can fail, in any way.
            reason = runtime.first_line(error).rstrip(".")
    has_loop = any(node.op_type in ("Scan", "TopK") for node in proto.graph.node)
    if is_stream(proto) or (proto.producer_name == runtime.PRODUCER and has_loop):
        raise ValueError(
            f"keras-ttrnn wrote it, and cannot read it back because {reason}. Use the Keras model "
            "that it was written from"
        )
    if has_model:
        warnings.warn(
            f"The model inside this ONNX file is not used, because {reason}. The file is imported "
            "from its operators, so its tensor trains may become dense layers.",
            stacklevel=3,
        )
    return None


def ports_of(proto: onnx.ModelProto, model: keras.Model) -> Signature:
    return signature_of(model) or declared_ports(proto)


def declared_ports(proto: onnx.ModelProto) -> Signature:
    """Return those of a file whose axes are in Keras's order."""
    sides = (map(layouts.declared, side) for side in (proto.graph.input, proto.graph.output))
    return Signature(*([port.in_keras_order() for port in side] for side in sides))


def as_function(
    session: Session, ports: Signature, model: keras.Model, streams: bool
) -> OnnxFunction:
    """Return a file that we wrote, as a function that takes and gives what its model does."""
    outputs = named_outputs(model)
    if not streams:
        return OnnxFunction(session, ports, list(outputs), ports.batch_size)
    own = Signature(ports.inputs[: len(named_inputs(model))], ports.outputs[: len(outputs)])
    are_sequences = [
        port.shape[1:2] == [1] and tuple(outputs[name].shape[1:2]) not in ((), (1,))
        for name, port in runtime.paired(outputs, own.outputs).items()
    ]
    run = functools.partial(runtime.streamed, session, ports.inputs, are_sequences)
    return OnnxFunction(run, own, list(outputs), None)


def _checked_model(proto: onnx.ModelProto, fixed: Mapping[str, float]) -> keras.Model:
    if not _is_intact(proto):
        raise ValueError("it has been edited")
    if not fixed.items() <= files.stored_fixed(proto).items():
        raise ValueError("it was written with other values for --fix")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "When providing `inputs` as a dict")
        model, streams = _rebuilt(proto), _STREAM in files.metadata(proto)
    ports = declared_ports(proto) if streams else ports_of(proto, model)
    original = as_function(Session(proto, files.MAX_SECONDS), ports, model, streams)
    probe = _probe(model, original)
    try:  # The same config could mean another model to this version of Keras.
        checking.compare(model, original, [probe], needs_finite=False)
    except ValueError:
        raise ValueError("this version of Keras computes something else from its model") from None
    if streams:
        return model
    inputs, outputs = named_inputs(model), named_outputs(model)
    # Several inputs or outputs become dicts, and keep the file's order, as in any import.
    if not signature_of(model) and len(inputs) + len(outputs) > 2:
        first = next(iter(outputs))
        outputs[first] = DataDescription({"signature": dataclasses.asdict(ports)})(outputs[first])
        model = functional(lone_or_all(inputs), lone_or_all(outputs), name=model.name)
    remember_original(model, original)
    return model


def _tensors_of(content: bytes, tensors: Mapping[bytes, str]) -> list[str]:
    """Return the names of the tensors that make up a weight, in order, or else none."""
    for count in range(1, _MOST_PARTS + 1):
        size = max(len(content) // count, 1)
        names = [tensors.get(content[at : at + size], "") for at in range(0, len(content), size)]
        if all(names):
            return names
    return []


def _is_intact(proto: onnx.ModelProto) -> bool:
    return files.metadata(proto).get(_DIGEST) == _digest(proto)


def _digest(proto: onnx.ModelProto) -> str:
    metadata = files.metadata(proto)
    parts = [each.SerializeToString() for each in (proto.graph, *proto.opset_import)]
    parts += [metadata.get(key, "").encode() for key in (_MODEL, _STREAM, runtime.FIXED)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def _rebuilt(proto: onnx.ModelProto) -> keras.Model:
    packed = base64.b85decode(files.metadata(proto)[_MODEL])
    content = zlib.decompressobj().decompress(packed, files.MAX_BYTES)
    first, text, rest = content.split(b"\n", 2)
    header, config = json.loads(first), json.loads(text, object_hook=_vetted)
    if header["keras"] != KERAS_VERSION:
        raise ValueError(f"it was written under Keras {header['keras']}")
    model = keras.saving.deserialize_keras_object(config, safe_mode=True)
    tensors, others = {x.name: x.raw_data for x in proto.graph.initializer}, memoryview(rest)
    for weight, names in zip(model.weights, header["weights"], strict=True):
        size = 0 if names else 4 * int(np.prod(weight.shape))
        values = np.frombuffer(b"".join([others[:size], *(tensors[x] for x in names)]), "<f4")
        others = others[size:]
        weight.assign(ops.cast(values.reshape(weight.shape), weight.dtype))
    for layer in all_layers(model):
        if isinstance(layer, keras.layers.Normalization):
            layer.finalize_state()
    return model


def _vetted(entry: dict[str, Any]) -> dict[str, Any]:
    module, kind, config = entry.get("module"), str(entry.get("class_name")), entry.get("config")
    is_our_function = kind == "function" and str(config).startswith("keras_ttrnn>")
    is_foreign = module and not (_MODULES.fullmatch(module) or is_our_function)
    operator = (config or {}).get("function", "") if kind.endswith("OpLambda") else None
    if is_foreign or _UNSAFE.fullmatch(kind) or (operator and not _OPERATORS.fullmatch(operator)):
        raise ValueError(f"its model needs the code of {kind!r}")
    return entry


def _probe(model: keras.Model, original: OnnxFunction) -> Arrays:
    """Return inputs that the file takes: from 0 to 2, so that they also serve as ids."""
    generator, layers, declared = np.random.default_rng(0), all_layers(model), named_inputs(model)
    padding = next((x.mask_value for x in layers if isinstance(x, keras.layers.Masking)), 0)
    for length in _LENGTHS:
        inputs = {}
        for name, port in runtime.paired(declared, original.signature.inputs).items():
            (batch, *sizes), dtype = declared[name].shape, declared[name].dtype
            x = 2 * generator.random((batch or _BATCH, *(size or length for size in sizes)))
            if x.ndim > 1 and x.shape[1] > 3:
                x[0, [0, x.shape[1] // 2, -1]] = padding
            inputs[name] = x.astype(port.dtype).astype(getattr(dtype, "name", dtype))
        with contextlib.suppress(ValueError):
            if all(y.size for y in original(inputs).values()):
                return inputs
    raise ValueError("ONNX Runtime cannot run it")
