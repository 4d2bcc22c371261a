"""Which Keras and which back end are present, and the small things that differ between them.

Keras 2 is the `keras` of TensorFlow 2.15, or `tf_keras` under `TF_USE_LEGACY_KERAS=1`.
"""

import importlib
import importlib.util
import math
import os
import warnings
from typing import Any, TypeVar

_IS_LEGACY = os.environ.get("TF_USE_LEGACY_KERAS") in ("1", "true", "True")
try:
    keras: Any = importlib.import_module("tf_keras" if _IS_LEGACY else "keras")
except ModuleNotFoundError as error:
    if (missing := str(error.name).partition(".")[0]) not in ("tensorflow", "jax", "torch"):
        raise
    raise ModuleNotFoundError(
        f"Keras's back end {missing!r} is not installed. Install it, or set KERAS_BACKEND to "
        "one that is: tensorflow, jax or torch.",
        name=missing,
    ) from None
_IS_KERAS_3 = not _IS_LEGACY and keras.__version__.startswith("3.")

KERAS_VERSION = 3 if _IS_KERAS_3 else 2  # For naming files: neither opens the other's `.keras`.

BACKEND: str = keras.backend.backend()
framework: Any = importlib.import_module(BACKEND)  # Keras has imported it already.

tree: Any = keras.tree if _IS_KERAS_3 else framework.nest

Tensor = Any
Tensors = list[Tensor]
LayerClass = TypeVar("LayerClass", bound=type)
# Arguments of `add_weight`, for a weight that mixed precision must not round when it is read.
UNROUNDED = {"autocast" if _IS_KERAS_3 else "experimental_autocast": False}
_INSTALL = "install it with `pip install .` in a clone of keras-ttrnn"


class BackendError(RuntimeError):
    """A part of the package needs TensorFlow, which is not the back end, or is missing."""


def tensorflow(user: str = "This") -> Any:
    """Return TensorFlow, for a `user` that cannot work on another back end."""
    if BACKEND != "tensorflow":
        install = "" if importlib.util.find_spec("tensorflow") else f"{_INSTALL}, and "
        raise BackendError(
            f"{user} needs Keras's TensorFlow back end, not {BACKEND!r}: {install}set "
            "KERAS_BACKEND=tensorflow. A saved .keras file opens there as it is."
        )
    return framework


def import_for(user: str, module: str) -> Any:
    """Import TensorFlow or a library on top of it, for a `user` that works on any back end."""
    try:
        importlib.import_module("tensorflow")  # A library may put that off until it is used.
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise BackendError(f"{user} needs `{error.name}`, which is missing: {_INSTALL}.") from None


def eagerly() -> Any:
    """Compute real values, although Keras may be tracing a call in order to build a layer."""
    if BACKEND == "tensorflow":
        return framework.init_scope()
    if BACKEND == "jax":
        return framework.ensure_compile_time_eval()
    return keras.device("cpu")


def register(layer_class: LayerClass) -> LayerClass:
    """Let Keras load a layer with no `custom_objects`."""
    keras.utils.register_keras_serializable(package="keras_ttrnn")(layer_class)
    if not _IS_KERAS_3:  # Inside a wrapper in an .h5 file, Keras 2 looks up the bare name.
        keras.utils.get_custom_objects().setdefault(layer_class.__name__, layer_class)
    return layer_class


def embedding_arguments(kwargs: dict[str, object]) -> dict[str, object]:
    """Return the arguments for the base class of a layer that takes indices."""
    kwargs = {**kwargs, "autocast": False}  # Half precision would round indices given as floats.
    length = kwargs.pop("input_length", None)
    if _IS_KERAS_3:
        if length is not None:
            warnings.warn("Keras 3 has no use for `input_length`: remove it.", stacklevel=3)
    elif "batch_input_shape" not in kwargs:
        kwargs.setdefault("input_shape", (length,))
        kwargs.setdefault("dtype", keras.mixed_precision.global_policy())
    return kwargs


def twin_arguments(config: dict[str, object]) -> dict[str, object]:
    """Return the config of a TT layer's twin. Not every Keras 2 twin takes a seed."""
    return {name: value for name, value in config.items() if _IS_KERAS_3 or name != "seed"}


def watchable(weight: Tensor) -> Tensor:
    """Return the TensorFlow variable that holds a weight, which a tape can watch."""
    return weight.value if _IS_KERAS_3 else weight


def trainable_parameters(layer: keras.layers.Layer) -> int:
    return sum(math.prod(weight.shape) for weight in layer.trainable_weights)


def all_layers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Return a layer and every layer inside it, cells too, at any depth."""
    return list(layer._flatten_layers())


def input_structure(model: keras.Model) -> Any:
    """Return a model's symbolic inputs, nested as it takes them, or None if it declares none."""
    if not is_graph_model(model) or not getattr(model, "inputs", None):
        return None
    return model.inputs[0] if isinstance(model, keras.Sequential) else model.input


def is_graph_model(layer: keras.layers.Layer) -> bool:
    """Whether this is a Sequential or functional model, which Keras can clone layer by layer."""
    return isinstance(layer, keras.Sequential | FUNCTIONAL)


def private(module: str, name: str) -> Any:
    """Return something that Keras does not export, from under `keras.src`."""
    return getattr(importlib.import_module(f"{keras.__name__}.src.{module}"), name)


FUNCTIONAL: Any = private("models.functional" if _IS_KERAS_3 else "engine.functional", "Functional")
