"""What a Keras 2 file holds: its version, a tree of layer configs, and arrays."""

import collections
import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from keras_ttrnn.layers.backend.compat import keras, private

Json = Any  # Whatever `json.loads` gave, from a file that may be damaged.
Arrays = list[tuple[str, np.ndarray]]  # In the file's order, each with its name there.

MODELS = ("Sequential", "Model", "Functional")
_WRAPPED = {"TimeDistributed": "layer", "RNN": "cell"}
# Where a `.keras` file keeps the weights of one layer, in the order of the layer's own list.
_GROUPS = ["vars", "cell", "activation"]
_GROUPS += [f"_{part}_dense" for part in ("query", "key", "value", "output")]  # Attention's.


@dataclass(frozen=True)
class KerasRelease:
    """The Keras that wrote a file, as the file records it."""

    version: str
    backend: str = "tensorflow"

    @property
    def number(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", self.version)[:3]))

    @property
    def is_standalone(self) -> bool:
        """Whether it is the `keras` package up to 2.3, and not TensorFlow's `tf.keras`."""
        return self.number < (2, 4) and not self.version.endswith("-tf")


@dataclass(eq=False)
class Entry:
    """One layer or model in a file.

    Attributes:
        calls: In a functional model, the arguments of each call of this layer.
        parts: A model's layers, or those that a wrapper holds.
        layer: The new layer, once it is made.
    """

    kind: str
    config: dict[str, Json]
    calls: list[Json] = field(default_factory=list)
    parts: list["Entry"] = field(default_factory=list)
    layer: keras.layers.Layer | None = None

    @property
    def name(self) -> str:
        return str(self.config.get("name") or self.kind.lower())

    def leaves(self) -> list["Entry"]:
        """Return the layers in it that hold no others."""
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]


def parse(text: str | bytes) -> Entry:
    model = entry_of(json.loads(text, object_hook=_decoded))
    if model.kind not in MODELS:
        raise ValueError(
            f"it holds a subclassed model, {model.kind!r}, whose code is not in the file. Build it "
            "in Keras 2, call `load_weights` on this file, and give the model in place of the path."
        )
    return model


def entry_of(stored: Json) -> Entry:
    kind, config = stored.get("registered_name") or stored["class_name"], stored["config"]
    if isinstance(config, list):  # A Sequential model, up to Keras 2.2.2.
        config = {"layers": config}
    config, parts = dict(config), []
    if kind in MODELS:
        parts = config.pop("layers")
    elif kind == "StackedRNNCells":
        parts = config.pop("cells")
    elif kind in _WRAPPED:
        parts = [config.pop(_WRAPPED[kind])]
    elif kind == "Bidirectional":
        forward = config.pop("layer")
        turned = {**forward["config"], "go_backwards": not forward["config"].get("go_backwards")}
        parts = [forward, config.pop("backward_layer", None) or {**forward, "config": turned}]
    if "name" in stored:  # The name by which a functional model refers to it.
        config["name"] = stored["name"]
    return Entry(kind, config, stored.get("inbound_nodes", []), list(map(entry_of, parts)))


def _decoded(value: dict[str, Json]) -> Json:
    """Undo the ways in which Keras 2 wrote what JSON has no type for."""
    kind = value.get("class_name")
    if kind in ("__tuple__", "TensorShape"):
        items = value["items"] if "items" in value else value["config"]["value"]
        return items and tuple(items)
    if kind in ("__numpy__", "__tensor__"):
        return value["config"]["value"]
    if kind == "__ellipsis__":
        return ...
    return value["value"] if value.keys() == {"type", "value"} else value


def h5_arrays(file: h5py.File, model: Entry) -> dict[Entry, Arrays]:
    """Return the arrays of each of the model's layers. Those of a nested model are one list."""
    group = file["model_weights"]
    stored = _datasets(file, "model_weights/")
    return {
        part: [(name, stored[f"{part.name}/{name}"]) for name in _weight_names(group[part.name])]
        for part in model.parts
        if any(path.startswith(f"{part.name}/") for path in stored)
    }


def _weight_names(group: h5py.Group) -> list[str]:
    """A list that is too long for one attribute is split into numbered ones."""
    numbered = (f"weight_names{index}" for index in itertools.count())
    keys = ["weight_names", *itertools.takewhile(group.attrs.__contains__, numbered)]
    return [text_of(name) for key in keys for name in group.attrs.get(key, [])]


def text_of(attribute: str | bytes) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else attribute


def zip_arrays(archive: zipfile.ZipFile, model: Entry) -> dict[Entry, Arrays]:
    """Return the arrays of each innermost layer of a `.keras` file."""
    with h5py.File(io.BytesIO(archive.read("model.weights.h5"))) as file:
        stored = {
            # Keras 2 wrote Windows's separator, and at first had another name for the layers.
            path.replace("\\", "/").replace("_layer_checkpoint_dependencies", "layers"): array
            for path, array in _datasets(file).items()
        }

    def place(item: tuple[str, np.ndarray]) -> list[int]:
        *groups, number = item[0].split("/")
        if not set(groups) <= set(_GROUPS):
            raise ValueError(
                f"Keras 2 wrote it, and the place of its weight {item[0]!r} is not known. Load it "
                "in Keras 2, and save it as an .h5 file."
            )
        return [*map(_GROUPS.index, groups), int(number)]

    return {
        leaf: sorted(_under(stored, prefix).items(), key=place) for leaf, prefix in _paths(model)
    }


def _paths(entry: Entry, prefix: str = "") -> Iterator[tuple[Entry, str]]:
    """A `.keras` file names a layer by its attribute, or in a list by its class and a count."""
    if not entry.parts:
        yield entry, prefix
    counts: collections.Counter[str] = collections.Counter()
    for index, part in enumerate(entry.parts):
        if entry.kind == "Bidirectional":
            name = ("forward_layer", "backward_layer")[index]
        elif entry.kind in _WRAPPED:
            name = _WRAPPED[entry.kind]
        else:
            kind = private("utils.naming", "to_snake_case")(part.kind.rpartition(">")[2])
            name = f"{'layers' if entry.kind in MODELS else 'cells'}/{kind}"
            name += f"_{counts[kind]}" if counts[kind] else ""
            counts[kind] += 1
        yield from _paths(part, f"{prefix}{name}/")


def _datasets(file: h5py.File, prefix: str = "") -> dict[str, np.ndarray]:
    """Read the arrays that lie in the file itself. HDF5 can also point to other files."""
    found = {}

    def visit(path: str, item: h5py.Group | h5py.Dataset) -> None:
        if isinstance(item, h5py.Dataset) and path.startswith(prefix):
            if item.external or item.is_virtual:
                raise ValueError(f"its array {path!r} is stored in another file.")
            found[path] = np.asarray(item)

    file.visititems(visit)  # It follows no links.
    return _under(found, prefix)


def _under(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {path.removeprefix(prefix): x for path, x in arrays.items() if path.startswith(prefix)}
