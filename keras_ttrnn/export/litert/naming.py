"""Put the user's names for inputs and outputs in a file's signatures, beside the numbered ones.

The interpreter wants a value for every input of a signature, so a second name for an input takes
a second signature. Callers must then name the signature, so only a file with several inputs has it.
"""

import copy
import re
from collections.abc import Mapping
from pathlib import Path

import flatbuffers
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from tensorflow.lite.python.conversion_metadata_schema_py_generated import ModelType
from tensorflow.lite.python.util import get_conversion_metadata

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.export.litert.tracing import named
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.models.carrying import Nest

NAMED_SIGNATURE = "with_names"

_NUMBERED = re.compile(r"(input|output|state)(_\d+)?")


def _given_names(stem: str, nest: Nest, symbols: list[Tensor] | None) -> dict[str, str]:
    """Map numbered names to those that the user chose: keys of `nest`, or names of layers.

    Args:
        nest: The model's inputs or outputs, nested as it has them.
        symbols: Their symbolic tensors, if the model declares any.
    """
    numbered = list(named(stem, nest))
    if isinstance(nest, Mapping) and len(nest) == len(numbered):
        names = [str(key) for key in sorted(nest)]
    else:
        names = [_chosen_name(each._keras_history[0]) for each in symbols or []]
    return {
        number: name
        for number, name in zip(numbered, names, strict=False)
        if name
        and len(names) == len(numbered)
        and names.count(name) == 1
        and not _NUMBERED.fullmatch(name)
    }


def _chosen_name(layer: keras.layers.Layer) -> str:
    """Return a layer's name, or nothing if Keras made it up."""
    stem = re.sub(r"_\d+$|_", "", layer.name)
    is_made_up = stem in (type(layer).__name__.lower(), "model") or stem.startswith("tf.")
    return "" if is_made_up else str(layer.name)


def with_names(
    content: bytes, model: keras.Model, specs: Nest, outputs: Nest, streaming: bool
) -> bytes:
    """Return the file with the names added. They point at the tensors that it already has."""
    inputs = _given_names("input", specs, getattr(model, "inputs", None))
    results = _given_names("output", outputs, getattr(model, "outputs", None))
    needs_signature = inputs and _is_several(specs)
    # A streaming program feeds back every output but the numbered ones, so it must see no more.
    if not needs_signature and not (results and _is_several(outputs) and not streaming):
        return content
    file = schema.ModelT.InitFromPackedBuf(content, 0)
    (first,) = file.signatureDefs
    second = copy.deepcopy(first)
    second.signatureKey = NAMED_SIGNATURE
    for entry in (*second.inputs, *second.outputs):
        entry.name = {**inputs, **results}.get(entry.name.decode(), entry.name)
    if needs_signature:
        file.signatureDefs.append(second)
    else:
        first.outputs += [entry for entry in second.outputs if entry.name in results.values()]
    builder = _AligningBuilder()
    builder.Finish(file.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def is_ours(path: Path) -> bool:
    """Whether `export_litert` wrote it: from a traced function, with numbered inputs."""
    content = path.read_bytes()
    try:
        source = get_conversion_metadata(content).environment.modelType
        signature = schema.ModelT.InitFromPackedBuf(content, 0).signatureDefs[0]
    except Exception:  # FlatBuffers checks nothing, so any other file can fail in any way.
        return False
    return (
        source == ModelType.TF_CONCRETE_FUNCTIONS
        and all(_NUMBERED.fullmatch(each.name.decode()) for each in signature.inputs)
        and any(each.name in (b"output", b"output_1") for each in signature.outputs)
    )


def _is_several(nest: Nest) -> bool:
    return isinstance(nest, Mapping) or len(tf.nest.flatten(nest)) > 1


class _AligningBuilder(flatbuffers.Builder):
    """Aligns weights to 16 bytes, which the schema requires and its Python code omits."""

    def CreateNumpyVector(self, x: Values) -> object:
        self.Prep(16, x.nbytes)
        return super().CreateNumpyVector(x)
