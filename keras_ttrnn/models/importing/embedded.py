"""Keep a Keras model inside the ONNX file that is written from it, and read it back.

The file's metadata holds the model's config, and says which of the file's tensors are its weights.
So reading it back needs no trace, and gives the same layers, tensor trains included. A digest of
the graph tells whether the file has been edited since. Then it is imported as any other.
"""

import base64
import hashlib
import json
import re
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, all_layers, keras
from keras_ttrnn.layers.backend.devices import without_tf32
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.models.carrying import (
    call_by_name,
    functional,
    lone_or_all,
    named_inputs,
    named_outputs,
)
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.models.importing import files, layouts, opening
from keras_ttrnn.models.importing.checking import ROUNDING, TOLERANCE, Original
from keras_ttrnn.models.signature import Port, Signature, in_keras_order, signature_of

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


def embed(proto: Any, model: keras.Model, is_stream: bool = False) -> None:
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
    if is_stream:
        proto.metadata_props.add(key=_STREAM, value="true")
    proto.metadata_props.add(key=_DIGEST, value=_digest(proto))


def is_stream(proto: Any) -> bool:
    """Whether the file takes one step, and is read as the model of sequences that it came from."""
    metadata = _metadata(proto)
    return _STREAM in metadata and metadata.get(_DIGEST) == _digest(proto)


def model_in(proto: Any, fixed: Mapping[str, Any]) -> keras.Model | None:
    """Return the model that we wrote the file from, or None if the file must be traced."""
    metadata, reason = _metadata(proto), "it does not hold the model that it was written from"
    is_intact = _DIGEST in metadata and metadata[_DIGEST] == _digest(proto)
    streams = is_intact and _STREAM in metadata
    if _MODEL in metadata:
        try:
            if not is_intact:
                raise ValueError("it has been edited")
            if not fixed.items() <= json.loads(metadata.get(files.FIXED, "{}")).items():
                raise ValueError("it was written with other values for --fix")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "When providing `inputs` as a dict")
                model = _rebuilt(proto, metadata[_MODEL])
            _check(model, proto, session := files.Session(proto), streams)
            if not streams:
                model = _with_ports(model, proto)
                opening.remember(model, _original(model, ports_of(proto, model), session))
            return model
        except Exception as error:  # Any of Keras's layers can fail, in any way.
            reason = files.first_line(error).rstrip(".")
    has_loop = any(node.op_type in ("Scan", "TopK") for node in proto.graph.node)
    if streams or (proto.producer_name == "keras-ttrnn" and has_loop):
        raise ValueError(
            f"keras-ttrnn wrote it, and cannot read it back because {reason}. Use the Keras model "
            "that it was written from"
        )
    if _MODEL in metadata:
        warnings.warn(
            f"The model inside this ONNX file is not used, because {reason}. The file is imported "
            "from its operators, so its tensor trains may become dense layers.",
            stacklevel=4,
        )
    return None


def ports_of(proto: Any, model: keras.Model) -> Signature:
    """Return those of the model's file. Without a signature, their axes are as in Keras."""
    return signature_of(model) or _declared(proto)


def _declared(proto: Any) -> Signature:
    sides = (map(layouts.declared, side) for side in (proto.graph.input, proto.graph.output))
    return Signature(*([in_keras_order(x.name, x.dtype, x.shape) for x in side] for side in sides))


def _tensors_of(content: bytes, tensors: Mapping[bytes, str]) -> list[str]:
    """Return those that make up a weight, one after another, or else none."""
    for count in range(1, _MOST_PARTS + 1):
        size = max(len(content) // count, 1)
        names = [tensors.get(content[at : at + size], "") for at in range(0, len(content), size)]
        if all(names):
            return names
    return []


def _metadata(proto: Any) -> dict[str, str]:
    return {each.key: each.value for each in proto.metadata_props}


def _digest(proto: Any) -> str:
    parts = [each.SerializeToString() for each in (proto.graph, *proto.opset_import)]
    parts += [_metadata(proto).get(key, "").encode() for key in (_MODEL, _STREAM, files.FIXED)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def _rebuilt(proto: Any, packed: str) -> keras.Model:
    content = zlib.decompressobj().decompress(base64.b85decode(packed), files.MAX_BYTES)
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


def _check(model: keras.Model, proto: Any, session: files.Session, streams: bool) -> None:
    """The same config could mean another model to this version of Keras."""
    inputs = named_inputs(model)
    signature = own = _declared(proto) if streams else ports_of(proto, model)
    if streams:  # Its states come last.
        count = len(signature.inputs) - len(inputs)
        own = Signature(signature.inputs[: len(inputs)], signature.outputs[: -count or None])
    for length in _LENGTHS:
        x = _probe(model, own, length)
        try:
            steps = streamed(session, signature.inputs, own.feeds(x))
        except ValueError:
            continue
        if all(y.size for y in steps[-1]):
            break
    else:
        raise ValueError("ONNX Runtime cannot run it")
    with without_tf32():
        outputs = call_by_name(model, x)
    for layer in all_layers(model):
        if isinstance(layer, keras.layers.RNN) and layer.stateful:
            layer.reset_states()
    for port, theirs in zip(own.outputs, steps[-1], strict=True):
        y = outputs.get(port.name, next(iter(outputs.values())))  # A lone one has another name.
        ours = port.to_file(as_array(y)).astype(port.dtype).astype(np.float64)
        ours = ours[:, -theirs.shape[1] :] if steps[1:] and theirs.ndim > 1 else ours
        values = np.nan_to_num(np.float64(theirs), posinf=0, neginf=0)
        allowed = TOLERANCE * values.std() + ROUNDING * (1 + abs(values).max())
        if ours.shape != theirs.shape or (abs(ours - theirs) > allowed).any():
            raise ValueError("this version of Keras computes something else from its model")


def streamed(
    run: Callable[[dict[str, Any]], list[Any]], ports: Sequence[Port], feeds: dict[str, Any]
) -> list[list[Any]]:
    """Return a file's outputs for each call. It takes several if it declares a single step.

    Args:
        ports: Its inputs. Those that `feeds` lacks are states, which its last outputs renew.
    """
    batch, rows = len(np.atleast_1d(feeds[ports[0].name])), []
    states = {x.name: np.zeros((batch, int(x.shape[1])), x.dtype) for x in ports[len(feeds) :]}
    frames = {x.name: feeds[x.name] for x in ports[: len(feeds)] if x.shape[1:2] == [1]}
    frames = {name: x for name, x in frames.items() if x.shape[1] > 1}
    for t in range(max([1, *(x.shape[1] for x in frames.values())])):
        outputs = run(feeds | {name: x[:, t : t + 1] for name, x in frames.items()} | states)
        rows.append(outputs[: len(outputs) - len(states)])
        states = dict(zip(states, outputs[len(rows[-1]) :], strict=True))
    return rows


def _probe(model: keras.Model, signature: Signature, length: int) -> dict[str, Any]:
    """Return inputs from 0 to 2, which also serve as ids. The first example has padding."""
    generator, layers, inputs = np.random.default_rng(0), all_layers(model), {}
    padding = next((x.mask_value for x in layers if isinstance(x, keras.layers.Masking)), 0)
    kinds = {port.name: port.dtype for port in signature.inputs if port.axes}
    for name, declared in named_inputs(model).items():
        batch = declared.shape[0] or signature.batch_size or _BATCH
        x = 2 * generator.random((batch, *(size or length for size in declared.shape[1:])))
        if x.ndim > 1 and x.shape[1] > 3:
            x[0, [0, x.shape[1] // 2, -1]] = padding
        x = x.astype(kinds.get(name) or next(iter(kinds.values())))
        inputs[name] = x.astype(getattr(declared.dtype, "name", declared.dtype))
    return inputs


def _original(model: keras.Model, signature: Signature, session: files.Session) -> Original:
    layout = layouts.Layout(signature.inputs, signature.batch_size or _BATCH, {}, {})
    return Original.of(model, session, layout, signature.outputs)


def _with_ports(model: keras.Model, proto: Any) -> keras.Model:
    """Several inputs or outputs become dicts, and keep the file's order, as in any import."""
    inputs, outputs = named_inputs(model), named_outputs(model)
    if signature_of(model) or len(inputs) == len(outputs) == 1:
        return model
    first, signature = next(iter(outputs)), ports_of(proto, model)
    outputs[first] = DataDescription(signature.description())(outputs[first])
    return functional(lone_or_all(inputs), lone_or_all(outputs), name=model.name)
