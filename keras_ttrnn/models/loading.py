"""Open a model as a user gives it: itself, or a Keras or ONNX file, whose code is never run."""

import hashlib
import json
import os
import re
import weakref
import zipfile
from collections.abc import Mapping
from pathlib import Path

import h5py

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras, private, tree
from keras_ttrnn.layers.backend.internals import is_a
from keras_ttrnn.models.keras2 import files
from keras_ttrnn.models.keras2.translating import UntranslatableError, translated
from keras_ttrnn.targets.onnx.runtime import OnnxFunction

_PYTORCH_SUFFIXES = (".pt", ".pth", ".pt2")
_FROM_PYTORCH = (
    'Convert the model with `torch.onnx.export(model, (example,), "model.onnx")`, and give '
    "that file to `import_onnx`, `compress` or an export."
)
_WEIGHTS_ONLY = (
    "it holds weights but no model. Build the model in the Keras that trained it, call "
    "`load_weights` on this file, and save the whole model with `model.save`."
)
_LAMBDA = (
    "it holds a Lambda layer or a lambda function, whose code is not safe to load. In the program "
    "that defines the model, put Keras's own layers, slices or arithmetic in its place, call "
    "`load_weights` on this file, and save the model again."
)

# For each imported model: its file, and a digest of the weights that it was given.
_ORIGINALS = weakref.WeakKeyDictionary[keras.Model, tuple[OnnxFunction, bytes]]()


def opened(
    model: keras.Model | str | os.PathLike[str], fixed: Mapping[str, float] | None = None
) -> keras.Model:
    refuse_pytorch(model)
    if is_onnx(model):
        from keras_ttrnn.models.importing.importing import import_onnx  # It needs the extra.

        return import_onnx(model, fixed)
    if fixed:
        raise ValueError("--fix is for an .onnx file.")
    return load_model(Path(model)) if isinstance(model, str | os.PathLike) else model


def is_onnx(model: object) -> bool:
    return isinstance(model, str | os.PathLike) and Path(model).suffix.lower() == ".onnx"


def remember_original(model: keras.Model, original: OnnxFunction) -> None:
    _ORIGINALS[model] = original, _digest(model)


def original_of(model: keras.Model) -> OnnxFunction | None:
    """Return the file that a model was imported from, unless its weights have changed since."""
    original, digest = _ORIGINALS.get(model, (None, b""))
    return original if original and digest == _digest(model) else None


def _digest(model: keras.Model) -> bytes:
    return hashlib.sha256(b"".join(each.tobytes() for each in model.get_weights())).digest()


def load_model(path: Path, compile: bool = False) -> keras.Model:
    """Load a `.keras` or HDF5 model of Keras 2 or 3. Any fault is a `ValueError` that names it."""
    name = repr(str(path))
    refuse_pytorch(path)
    if (path / "saved_model.pb").is_file():
        raise ValueError(
            f"{name} is a TensorFlow SavedModel. Load it in the Keras that wrote it, and save it "
            'with `model.save("model.h5")`.'
        )
    if not path.is_file():
        raise ValueError(f"There is no file {name}.")
    try:
        if h5py.is_hdf5(path):  # Whatever its name: Keras 2 wrote HDF5 under any suffix.
            model = _translated_h5(path, compile)
        elif path.suffix == ".keras" and zipfile.is_zipfile(path):
            model = _translated_zip(path, compile)
        else:
            raise ValueError("it is not a Keras model (.keras or .h5).")
        if model is None:
            model = keras.models.load_model(str(path), _mask_operations(), compile=compile)
        return model
    except Exception as error:  # A damaged file can fail in any of Keras's layers, in any way.
        raise ValueError(f"Cannot load {name}: {_cause(error)}") from error


def refuse_pytorch(model: object) -> None:
    """Say how to bring a PyTorch model or file. The file is a pickle, so it is never opened."""
    if isinstance(model, str | os.PathLike) and Path(model).suffix.lower() in _PYTORCH_SUFFIXES:
        raise ValueError(f"{os.fspath(model)!r} is a PyTorch file. {_FROM_PYTORCH}")
    # On PyTorch's back end, a Keras layer is a module too.
    if is_a(model, "torch.Module", "torch.ExportedProgram") and not is_a(model, "keras.Layer"):
        raise TypeError(f"{type(model).__name__} is a PyTorch model. {_FROM_PYTORCH}")


def _mask_operations() -> dict[str, type]:
    """Keras 3 writes the operations that make a mask to an `.h5` file, but cannot load them."""
    names = ("NotEqual", "Any", "LogicalAnd") if KERAS_VERSION == 3 else ()
    return {name: private("ops.numpy", name) for name in names}


def _translated_h5(path: Path, compile: bool) -> keras.Model | None:
    """Refuse an unsafe file, and return None for one that the installed Keras reads correctly."""
    with h5py.File(path) as file:
        if "model_config" not in file.attrs:
            raise ValueError(_WEIGHTS_ONLY)
        config = files.text_of(file.attrs["model_config"])
        if re.search(r'"class_name":\s*"(Lambda|__lambda__)"', config):
            raise ValueError(_LAMBDA)
        release = files.KerasRelease(
            files.text_of(file.attrs.get("keras_version", "1")),
            files.text_of(file.attrs.get("backend", "tensorflow")),
        )
        if release.number < (2,):
            raise ValueError("Keras 1 wrote it. Load it in Keras 2, and save it again.")
        is_like_2_15 = not release.is_standalone and '"CuDNN' not in config
        if release.number >= (3,) or (KERAS_VERSION == 2 and is_like_2_15):
            return None
        entry = files.parse(config)
        model = translated(entry, files.h5_arrays(file, entry), release)
        if compile and "training_config" in file.attrs:
            _compile(model, json.loads(file.attrs["training_config"]))
        return model


def _translated_zip(path: Path, compile: bool) -> keras.Model | None:
    """Do the same for a `.keras` file. Keras 2 would unpickle an `.npz`, even in safe mode."""
    with zipfile.ZipFile(path) as archive:
        if any(member.endswith(".npz") for member in archive.namelist()):
            raise ValueError("its weights are an .npz archive, which may hold pickles.")
        config = archive.read("config.json").decode()
        if re.search(r'"class_name":\s*"__lambda__"|"function_type":\s*"lambda"', config):
            raise ValueError(_LAMBDA)
        release = files.KerasRelease(json.loads(archive.read("metadata.json"))["keras_version"])
        if KERAS_VERSION == 2 or release.number >= (3,):
            return None
        entry = files.parse(config)
        model = translated(entry, files.zip_arrays(archive, entry), release)
        if compile and (training := json.loads(config).get("compile_config")):
            _compile(model, training)
        return model


def _compile(model: keras.Model, training: files.Json) -> None:
    """Give the model its loss and metrics, for reports. The old optimizer is left behind."""

    def modern(stored: files.Json) -> files.Json:
        if isinstance(stored, list):
            return list(map(modern, stored))
        if not isinstance(stored, dict):
            return stored
        if "class_name" not in stored:
            return {name: modern(each) for name, each in stored.items()}
        kind, config = stored["class_name"], stored["config"]
        if kind in ("function", "MeanMetricWrapper"):
            return config if kind == "function" else config["fn"]
        if known := vars(keras.losses).get(kind) if "reduction" in config else None:
            return known(**{key: config[key] for key in config.keys() - {"reduction", "fn"}})
        return keras.metrics.get({"class_name": kind, "config": config})

    loss, metrics = modern(training["loss"]), modern(training.get("metrics")) or None
    if len(model.outputs) == 1 and metrics:
        metrics = tree.flatten(metrics)
    for each in filter(None, tree.flatten(loss)):
        keras.losses.get(each)  # Raises for the user's own function, which is not here.
    model.compile("sgd", loss, loss_weights=training.get("loss_weights"), metrics=metrics)


def _cause(error: BaseException) -> str:
    """Return the innermost message: Keras wraps it in a dump of the config at every level."""
    if isinstance(error, UntranslatableError) and error.__cause__:
        return f"{error} {_cause(error.__cause__)}"
    return str(error).rsplit("Exception encountered: ", 1)[-1].split("Full object config")[0][:500]
