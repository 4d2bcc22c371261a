"""Copy layers as the objects that they are. A config would lose whatever it does not hold.

`copy.deepcopy` will not do: Keras routes it through configs, and it leaves a closure pointing at
the original.
"""

import collections
import contextlib
import dis
import functools
import math
import threading
import types
from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend import internals
from keras_ttrnn.layers.backend.compat import all_layers, framework, keras
from keras_ttrnn.layers.backend.ops import ops

_LIBRARIES = ("builtins", "jax", "keras", "keras_ttrnn", "numpy", "tensorflow", "torch")
_COLLECTIONS = (dict, list, tuple, set, frozenset, collections.deque)
_HALF = ("float16", "bfloat16", "mixed_float16", "mixed_bfloat16")
_CONSTANTS = ("tensorflow._EagerTensorBase", "jax.Array")


class Copier:
    """Copies containers, Keras's own objects and all that leads to a layer or a variable.

    The rest is shared. Each object is copied once, so what was tied stays tied.
    """

    def __init__(self) -> None:
        self._copies: dict[int, tuple[object, object]] = {}  # The original is held, to keep its id.

    def copy(self, value: Any) -> Any:
        if id(value) not in self._copies:
            if not _needs_copy(value):
                return value
            self._keep(value, self.make(value))
        return self._copies[id(value)][1]

    def make(self, value: Any) -> Any:
        """Return a new copy."""
        kind: Any = type(value)
        if (made := internals.remade(value, self.copy)) is not None:
            return made
        if internals.is_buffer(value):
            return internals.copy_buffer(value)
        if kind is np.ndarray:
            return value.copy()
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.MethodType:
            return kind(self.copy(value.__func__), self.copy(value.__self__))
        if kind is functools.partial:
            return kind(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if issubclass(kind, tuple | frozenset):
            return _native(kind, "__new__")(kind, map(self.copy, value))
        return self._object(value)

    def _keep(self, value: object, made: Any) -> Any:
        """Record a copy. Doing so before it is filled in lets its parts refer back to it."""
        return self._copies.setdefault(id(value), (value, made))[1]

    def _object(self, value: object) -> object:
        kind = type(value)
        made = self._keep(value, _native(kind, "__new__")(kind))
        attributes, slots = _state(value)
        for name, each in attributes.items():
            vars(made)[name] = self.copy(each)
        for name, each in slots.items():
            object.__setattr__(made, name, self.copy(each))
        # A subclass's own methods would track each item a second time.
        if isinstance(value, dict):
            for key, item in value.items():
                _native(kind, "__setitem__")(made, self.copy(key), self.copy(item))
        elif isinstance(value, _COLLECTIONS):
            fill = _native(kind, "update" if isinstance(value, set) else "extend")
            fill(made, [self.copy(item) for item in value])
        internals.settle(value, made, self.copy)
        return made

    def _function(self, function: types.FunctionType) -> object:
        used = {name: each for name, each in _globals(function).items() if _leads_to_state(each)}
        scope = dict(function.__globals__) if used else function.__globals__
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        made = self._keep(function, types.FunctionType(function.__code__, scope, closure=cells))
        scope.update({name: self.copy(each) for name, each in used.items()})
        for index, each in _enclosed(function).items():
            cells[index].cell_contents = self.copy(each)
        for name in (*functools.WRAPPER_ASSIGNMENTS, "__defaults__", "__kwdefaults__", "__dict__"):
            setattr(made, name, self.copy(getattr(function, name)))
        return made


def reachable(start: object, stops: Container[int] = ()) -> Iterator[object]:
    """Yield `start` and all that it refers to, without entering objects whose id is in `stops`."""
    seen, waiting = {id(start): start}, [start]
    while waiting:
        value = waiting.pop()
        yield value
        for part in _parts(value):
            if id(part) not in seen and id(part) not in stops:
                seen[id(part)] = part
                waiting.append(part)


@contextlib.contextmanager
def overridden(layer: object, **values: object) -> Iterator[None]:
    """Set attributes for a while, unseen by Keras's tracking."""
    attributes = vars(layer)
    before = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values:
            del attributes[name]
        attributes.update(before)


def is_library(module: str | None) -> bool:
    return internals.package(module) in _LIBRARIES


def names_read(code: types.CodeType, *operations: str) -> Iterator[str]:
    """Yield the names that these bytecode operations read, in nested functions too."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in operations:
            yield instruction.argval
        elif isinstance(instruction.argval, types.CodeType):
            yield from names_read(instruction.argval, *operations)


def _needs_copy(value: object) -> bool:
    if internals.is_shared(value):
        return False
    is_container = isinstance(value, (*_COLLECTIONS, np.ndarray, threading.local))
    return is_container or internals.is_bookkeeping(value) or _leads_to_state(value)


def _leads_to_state(value: object) -> bool:
    kinds = ("keras.Layer", "keras.Operation", "keras.Variable")
    return any(internals.is_a(x, *kinds) or internals.is_buffer(x) for x in reachable(value))


def _parts(value: Any) -> list[object]:
    if internals.is_shared(value) or internals.is_buffer(value):
        return []
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, value.__kwdefaults__
        return [*defaults, *_enclosed(value).values(), *_globals(value).values()]
    if internals.is_tf_function(value):
        return [value.python_function]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, _COLLECTIONS):
        return [*value, *value.values()] if isinstance(value, dict) else list(value)
    attributes, slots = _state(value)
    is_model = internals.is_a(value, "keras.Model")
    arguments = [arguments for _, arguments, _ in internals.calls(value)] if is_model else []
    return [*attributes.values(), *slots.values(), *arguments]


def _state(value: object) -> tuple[dict[str, object], dict[str, object]]:
    """Return an object's attributes and its slots."""
    state: Any = object.__getstate__(value)
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if isinstance(value, collections.defaultdict):
        slots = {**slots, "default_factory": value.default_factory}
    return {**(attributes or {}), **internals.left_behind(value)}, slots


def _enclosed(function: types.FunctionType) -> dict[int, object]:
    cells = enumerate(function.__closure__ or ())
    return {index: cell.cell_contents for index, cell in cells if cell != types.CellType()}


def _globals(function: types.FunctionType) -> dict[str, object]:
    """Return the globals that a user's function reads. In a script, layers are among them."""
    scope = function.__globals__
    if is_library(scope.get("__name__")):
        return {}
    names = names_read(function.__code__, "LOAD_GLOBAL")
    return {name: scope[name] for name in names if name in scope}


def _native(kind: type, name: str) -> Any:
    """Return a method as the nearest built-in ancestor has it."""
    methods = (getattr(each, name, None) for each in kind.__mro__)
    return next(each for each in methods if not isinstance(each, types.FunctionType | None))


def has_half_precision(model: keras.Model) -> bool:
    return any(layer.compute_dtype in _HALF for layer in all_layers(model))


class Float32Copier(Copier):
    """Widens every half type that it meets: of policies, inputs, casts, weights and constants."""

    def copy(self, value: Any) -> Any:
        if isinstance(value, str) and value in _HALF:
            return "float32"
        if internals.is_a(value, "tensorflow.DType") and value.name in _HALF:
            return framework.float32
        if internals.is_a(value, *_CONSTANTS) and ops.dtype(value) in _HALF:
            return ops.cast(value, "float32")
        return super().copy(value)

    def make(self, value: object) -> object:
        if internals.is_buffer(value) and ops.dtype(value) in _HALF:
            return internals.copy_buffer(value, "float32")
        made = super().make(value)
        if isinstance(made, keras.layers.Normalization):
            _restore_statistics(made)
        return made


def in_float32(model: keras.Model) -> keras.Model:
    """Every export computes in float32, so a model in half precision is exported as a copy."""
    return Float32Copier().copy(model) if has_half_precision(model) else model


def _restore_statistics(layer: keras.layers.Normalization) -> None:
    """The layer keeps a copy of its mean and variance, which was rounded to half precision."""
    layer.finalize_state()
    if layer.built and layer.input_mean is not None:
        for name in ("mean", "variance"):
            exact, shape = np.float32(getattr(layer, f"input_{name}")), getattr(layer, name).shape
            exact = exact.reshape(shape) if exact.size == math.prod(shape) else exact
            setattr(layer, name, ops.convert_to_tensor(np.broadcast_to(exact, shape)))
