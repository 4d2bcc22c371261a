"""The private state that Keras and its back ends keep on a layer, for copying and walking models.

Classes are matched by name, so that no back end has to be imported just for `isinstance`.
"""

import copy
import functools
import importlib
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, keras, tree

Copy = Callable[[Any], Any]

_IS_KERAS_3 = KERAS_VERSION == 3

# What `compile` and `fit` leave on a model.
_TRAINING = (
    *("optimizer", "loss", "compiled_loss", "compiled_metrics", "history", "_compile_config"),
    *("_compile_loss", "_compile_metrics", "_loss_tracker", "_compiled_trainable_state"),
    *("train_function", "train_tf_function", "test_function", "predict_function"),
    *("_eval_epoch_iterator", "_eval_data_handler", "_training_state", "_jax_state"),
)

# Values that never change, or belong to the process, or to a graph that is to be made anew.
_SHARED = (
    *("builtins.type", "builtins.module", "logging.Logger", "enum.Enum"),
    *("weakref.ProxyType", "weakref.CallableProxyType"),
    *("keras.KerasTensor", "keras.Node", "keras.BaseOptimizer", "keras._BaseOptimizer"),
    *("keras.OptimizerV2", "keras.BaseLossScaleOptimizer", "tensorflow.Checkpoint"),
    *("tensorflow._EagerTensorBase", "tensorflow.SymbolicTensor", "tensorflow.Graph"),
    *("tensorflow.ConcreteFunction", "tensorflow.RestoredFunction", "tensorflow.StrategyBase"),
    *("tensorflow.CapturableResource", "tensorflow.DatasetV2"),
)
_OPTIMIZERS = tuple(name for name in _SHARED if "Optimizer" in name)


def is_a(value: object, *names: str) -> bool:
    """`isinstance`, for classes given as "package.Class". Either Keras is "keras"."""
    kind: type = type(value)
    return not _lineage(kind).isdisjoint(names)


@functools.lru_cache(maxsize=1024)
def _lineage(kind: type) -> frozenset[str]:
    return frozenset(f"{package(each.__module__)}.{each.__name__}" for each in kind.__mro__)


def package(module: str | None) -> str:
    name = str(module).partition(".")[0]
    return "keras" if name == "tf_keras" else name


def attributes(layer: object) -> dict[str, Any]:
    """`vars`, with the layers that PyTorch keeps apart."""
    return {**vars(layer).get("_modules", {}), **vars(layer)}


def is_shared(value: object) -> bool:
    return is_a(value, *_SHARED)


def is_buffer(value: object) -> bool:
    """Whether this is a back end's own mutable tensor."""
    return is_a(value, "tensorflow.Variable", "torch.Tensor") and not is_bookkeeping(value)


def is_tf_function(value: object) -> bool:
    return is_a(value, "tensorflow.PolymorphicFunction", "tensorflow.GenericFunction")


def is_bookkeeping(value: object) -> bool:
    """Whether Keras made this, or TensorFlow's tracking did."""
    kind = type(value)
    return package(kind.__module__) == "keras" or kind.__name__.startswith("ObjectIdentity")


def copy_buffer(buffer: Tensor, dtype: str | None = None) -> Tensor:
    if is_a(buffer, "torch.Tensor"):
        made = copy.deepcopy(buffer) if buffer.is_leaf else buffer.detach().clone()
        if dtype:
            made.data = keras.ops.cast(made.data, dtype)
        return made
    tf = importlib.import_module("tensorflow")
    options = ("trainable", "constraint", "aggregation", "synchronization", "shape")
    return tf.Variable(
        tf.cast(buffer.numpy(), dtype) if dtype else buffer.numpy(),
        name=buffer.name.partition(":")[0],
        **{name: getattr(buffer, name) for name in options},
    )


def remade(value: Any, copy: Copy) -> Any:
    """Return the copy of an object that only its constructor can make, or None for any other."""
    if is_a(value, "keras.InputLayer"):
        return type(value).from_config(copy(value.get_config()))
    if is_a(value, "keras.ContextValueCache"):
        return type(value)(copy(value.default_factory))
    if is_a(value, "tensorflow._DictWrapper", "tensorflow._TupleWrapper"):
        return type(value)(copy(value.__wrapped__))
    if is_tf_function(value):
        return value._clone(copy(value.python_function))
    if isinstance(value, keras.layers.Layer) and any(
        is_a(each, "tensorflow._UserObject") for each in vars(value).values()
    ):  # A SavedModel's functions are bound to its variables, so it has to be loaded again.
        layer = type(value).from_config(value.get_config())
        layer.set_weights(value.get_weights())
        return layer
    return threading.local() if type(value) is threading.local else None


def left_behind(value: keras.layers.Layer) -> dict[str, object]:
    """Return the attributes that a copy starts afresh, with their new values."""
    if not is_a(value, "keras.Layer", "keras.Operation"):
        return {}
    suffix = "" if _IS_KERAS_3 else "_value"
    fresh: dict[str, object] = {f"_inbound_nodes{suffix}": [], f"_outbound_nodes{suffix}": []}
    if "_modules" in vars(value):  # PyTorch's list of the variables is made again on first use.
        fresh["_modules"] = {k: v for k, v in value._modules.items() if k != "_torch_params"}
    if isinstance(value, keras.Model):
        fresh |= {name: None for name in _TRAINING if name in vars(value)}
        fresh["compiled" if _IS_KERAS_3 else "_is_compiled"] = False
        if tracked := vars(value).get("_self_unconditional_checkpoint_dependencies"):
            kept = [each for each in tracked if each.name not in _TRAINING]
            fresh["_self_unconditional_checkpoint_dependencies"] = kept
            fresh["_self_unconditional_dependency_names"] = {each.name: each.ref for each in kept}
    return fresh


def settle(original: object, made: Any, copy: Copy) -> None:
    """Repair the private state of `made`, which has just been given copies of all attributes."""
    if is_a(made, "keras.Variable") and keras.backend.backend() == "jax":
        made._value = keras.ops.copy(made._value)  # `fit` frees the arrays that it is given.
    if _IS_KERAS_3 and isinstance(made, keras.layers.Layer):
        stores = made._tracker.config.items()
        made._tracker.stored_ids = {name: set(map(id, held)) for name, (_, held) in stores}
    if not _IS_KERAS_3 and isinstance(made, keras.layers.Bidirectional):
        _settle_keras_2_bidirectional(original, made)
    if isinstance(made, keras.Model):
        _settle_model(original, made, copy)


def _settle_keras_2_bidirectional(original: keras.layers.Layer, made: keras.layers.Layer) -> None:
    """Its config comes from a template and a stored config, not from the layers that run."""
    directions = ("forward_layer", "backward_layer")
    if any(type(getattr(original, name)) is not type(getattr(made, name)) for name in directions):
        made.layer = made._recreate_layer_from_config(made.forward_layer)
        made.layer._name = original.layer.name
        made._backward_layer_config = keras.layers.serialize(made.backward_layer)


def _settle_model(original: keras.Model, made: keras.Model, copy: Copy) -> None:
    for name, value in list(vars(made).items()):
        if is_a(value, *_OPTIMIZERS):  # A subclass's own.
            setattr(made, name, type(value).from_config(value.get_config()))
    if not _IS_KERAS_3:
        made._reset_compile_cache()
        vars(made)["_checkpoint"] = type(made._checkpoint)(root=weakref.ref(made))
    if "_nodes_by_depth" in vars(original):
        _rewire(original, made, copy)


def calls(model: keras.Model) -> Iterator[tuple[keras.layers.Layer, Any, Tensor]]:
    """Yield each layer or operation of a model's graph, with its arguments and outputs."""
    nodes = vars(model).get("_nodes_by_depth", {})
    for depth in sorted(nodes, reverse=True):
        for node in nodes[depth]:
            if _IS_KERAS_3:
                yield node.operation, (node.arguments.args, node.arguments.kwargs), node.outputs
            else:
                yield node.layer, (node.call_args, node.call_kwargs), node.outputs


def source_inputs(outputs: object) -> list[Tensor]:
    """Return the inputs that symbolic tensors depend on. Keras's own takes exponential time."""
    found, waiting = {}, tree.flatten(outputs)
    while waiting:
        if id(tensor := waiting.pop()) not in found:
            layer, index, _ = tensor._keras_history
            node = layer._inbound_nodes[index]
            found[id(tensor)] = tensor, node.is_input
            waiting += [] if node.is_input else tree.flatten(node.input_tensors)
    return [tensor for tensor, is_input in found.values() if is_input]


def indices(key: object) -> list[Any]:
    """Return the `key` of `x[key]`, an axis at a time. Keras 2 keeps a slice as a dict."""
    keys = key if isinstance(key, tuple | list) else [key]
    return [slice(x["start"], x["stop"], x["step"]) if isinstance(x, dict) else x for x in keys]


def is_own_mask(tensor: Tensor, mask: Tensor) -> bool:
    """Whether a call's `mask` is its input's own. Some versions of Keras record that one too."""

    def is_same(a: Tensor, b: Tensor) -> bool:
        if a is b or not all(hasattr(each, "_keras_history") for each in (a, b)):
            return a is b or (np.isscalar(a) and np.isscalar(b) and bool(a == b))
        (first, at, _), (second, other, _) = a._keras_history, b._keras_history
        if type(first) is not type(second) or isinstance(first, keras.layers.Layer):
            return False
        calls = first._inbound_nodes[at], second._inbound_nodes[other]
        ours, theirs = (tree.flatten(call.arguments.args) for call in calls)
        return len(ours) == len(theirs) and all(map(is_same, ours, theirs))

    return is_same(getattr(tensor, "_keras_mask", None), mask)


def _rewire(original: keras.Model, made: keras.Model, copy: Copy) -> None:
    """Give `made` a graph of its own, by calling the copies as the originals were called."""
    tensors: dict[int, Tensor] = {}

    def mapped(nest: object) -> Any:
        return tree.map_structure(lambda x: tensors[id(x)] if id(x) in tensors else copy(x), nest)

    for layer, arguments, outputs in calls(original):
        if is_a(layer, "keras.InputLayer"):
            results = copy(layer).output
        else:
            args, kwargs = mapped(arguments)
            results = copy(layer)(*args, **kwargs)
        tensors.update(zip(map(id, tree.flatten(outputs)), tree.flatten(results), strict=True))
    ends = mapped(original.input), mapped(original.output)
    if _IS_KERAS_3:
        graph = vars(keras.Function(*ends))
        vars(made).update({name: graph[name] for name in graph.keys() - vars(keras.Operation())})
        return
    held = made._self_tracked_trackables
    made._init_graph_network(*ends)
    wired = set(made.layers)
    if aside := [
        copy(each)
        for each, *_ in calls(original)
        if copy(each) not in wired and not is_a(each, "keras.InputLayer")
    ]:
        made._insert_layers(aside)  # Those of `add_loss` and `add_metric`, which lead to no output.
    vars(made)["_self_tracked_trackables"] = held


def forget_input_shape(wrapper: keras.layers.Layer) -> None:
    """Let a built wrapper take inputs of another width, now and when it is loaded."""
    vars(wrapper)["_build_shapes_dict" if _IS_KERAS_3 else "_build_input_shape"] = None
    wrapper.input_spec = None


def name_scope(name: str) -> Any:
    return keras.name_scope(name) if _IS_KERAS_3 else keras.backend.name_scope(name)


def has_inferred_input(model: keras.Model) -> bool:
    """Whether a Sequential model took its input's shape from the first data that it saw.

    A model file does not record this.
    """
    if not isinstance(model, keras.Sequential):
        return False
    if not _IS_KERAS_3:
        return not model._has_explicit_input_shape
    in_order_of_arrival = model._tracker.config["layers"][1]
    return not any(is_a(first, "keras.InputLayer") for first in in_order_of_arrival[:1])
