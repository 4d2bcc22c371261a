"""The parts of a C file that its functions share: constants, helpers and matrix products."""

import re
import textwrap
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from keras_ttrnn.c import kernels, syntax
from keras_ttrnn.graph.nodes import Constant, Function, Matrix, Node, Product

_TYPES = {"float32": "float", "int8": "int8_t", "int32": "int32_t"}
_PER_LINE = {"float32": 6, "int8": 16, "int32": 12}

# Any other function is a helper of its own name.
_FUNCTIONS = {Function.ABS: "fabsf", Function.SQRT: "sqrtf", Function.EXP: "expf"}
_FUNCTIONS |= {Function.LOG: "logf", Function.ERF: "erff", Function.SIN: "sinf"}
_FUNCTIONS |= {Function.TANH: "fast_tanh", Function.FROM_ID: "(float)"}

Pointer = Callable[[Node], str]  # To a node's first number.

# A helper may call those above it.
_HELPERS = {
    "maximum": "static inline float maximum(float a, float b) { return a < b ? b : a; }",
    "minimum": "static inline float minimum(float a, float b) { return a > b ? b : a; }",
    "if_less": """
        static inline float if_less(float a, float b, float then, float otherwise)
        {
            return a < b ? then : otherwise;
        }""",
    "if_equal": """
        static inline float if_equal(float a, float b, float then, float otherwise)
        {
            return a == b ? then : otherwise;
        }""",
    "fast_tanh": """
        /* A rational fit, within 5e-7 of tanh. Unlike tanhf, it vectorises. */
        static inline float fast_tanh(float x)
        {
            /* Clamp to 8.3, but keep NaN. In floats, gcc would make a branch of this. */
            const int32_t limit = 0x4104cccd, infinity = 0x7f800000;
            int32_t bits;
            memcpy(&bits, &x, sizeof x);
            const int32_t size = bits & INT32_MAX, excess = size > limit ? size - limit : 0;
            bits -= size > infinity ? 0 : excess;
            memcpy(&x, &bits, sizeof x);

            const float s = x * x;
            const float above = 1.0f + s * (0.13425122f + s * (0.0035482827f
                + s * (2.149402e-05f + s * 1.4628353e-08f)));
            const float below = 1.0f + s * (0.4675845f + s * (0.026076572f
                + s * (0.00033725056f + s * 8.286935e-07f)));
            return x * above / below;
        }""",
    "sigmoid": "static inline float sigmoid(float x) { return 0.5f + 0.5f * fast_tanh(0.5f * x); }",
}


class Library:
    """Collects what the functions ask for, and gives each thing a name.

    This one is for portable C, which takes one sequence and holds its own weights.
    """

    number = "float"

    def __init__(self, is_int8: bool = False) -> None:
        self.constant_bytes = 0
        self._is_int8 = is_int8
        self._names: dict[Hashable, str] = {}
        self._taken: set[str] = set()
        self._constants: list[str] = []
        self._products: list[str] = []

    def name(self, key: Hashable, stem: str) -> str:
        """Return the identifier of `key`: `stem`, with a number if that is taken."""
        if key not in self._names:
            name, count = stem, 1
            while name in self._taken:
                name = f"{stem}_{(count := count + 1)}"
            self._names[key] = name
            self._taken.add(name)
        return self._names[key]

    def name_of(self, node: Node) -> str:
        return self.name(node, f"{node.owner or 'model'}_{node.role}")

    def array(self, stem: str, values: Any) -> str:
        """Return the name of a constant array. Equal ones are stored once."""
        kind = values.dtype.name
        key = kind, values.tobytes()
        if key not in self._names:
            words = np.char.add(values.ravel().astype(str), "f" if kind == "float32" else "")
            count = _PER_LINE[kind]
            rows = (", ".join(words[i : i + count]) for i in range(0, len(words), count))
            head = f"static const {_TYPES[kind]} {self.name(key, stem)}[{values.size}]"
            aligned = " ALIGNED" if values.nbytes >= kernels.ALIGNED_BYTES else ""
            self._constants.append(f"{head}{aligned} = {{\n    " + ",\n    ".join(rows) + "\n};")
            self.constant_bytes += values.nbytes
        return self._names[key]

    def constant(self, node: Constant) -> tuple[str, str | None]:
        """Return the names of its values, and of their scales if they are in 8 bits."""
        stem = f"{node.owner or 'model'}_{node.role}"
        if not (self._is_int8 and isinstance(node, Matrix)):
            return self.array(stem, node.values), None
        values, scales = node.in_int8()
        name = self.array(stem, values)
        return name, self.array(f"{name}_scales", scales)

    def work(self, size: int) -> list[str]:
        """Return the lines that give a step its array `work`."""
        return [f"float work[{size}] ALIGNED;"] if size else []

    def shared(self, value: str) -> str:
        """Return a `number`, given a float that is the same for all sequences."""
        return value

    def function(self, function: Function) -> str:
        return _FUNCTIONS.get(function, function.name.lower())

    def product(self, node: Node, pointer: Pointer) -> str:
        """Return the statement that computes a matrix product."""
        assert isinstance(node, Product)
        assert node.is_transposed == (node.after > 1)
        x, matrix = node.args
        shape = kernels.Shape.of(node, self._is_int8 and isinstance(matrix, Matrix))
        if shape not in self._names:
            stem = f"product_{shape.rows}x{shape.inner}x{shape.columns}"
            self._products.append(kernels.function(self.name(shape, stem), shape))
        weights, scales = (
            self.constant(matrix) if isinstance(matrix, Constant) else (pointer(matrix), None)
        )
        data, to, is_repeated = pointer(x), pointer(node), node.after > 1 and node.before > 1
        if is_repeated:
            data += f" + i * {node.contracted * node.after}"
            to += f" + i * {node.produced * node.after}"
        factors = [data, weights] if node.after == 1 else [weights, data]
        call = f"{self._names[shape]}({', '.join(filter(None, [*factors, scales, to]))});"
        return syntax.loop("i", node.before, [call]) if is_repeated else call

    def definitions(self, users: Iterable[str]) -> list[str]:
        """Return what goes before `users`. A compiler would warn of anything they do not use."""
        code = "".join(users)
        helpers: list[str] = []
        for name, helper in reversed(_HELPERS.items()):
            if re.search(rf"\b{name}\(", code):
                helpers.insert(0, textwrap.dedent(helper).strip())
                code += helper
        macros = [kernels.PREAMBLE, *([kernels.WIDEN] if self._is_int8 else [])]
        return [*macros, *self._constants, *helpers, *self._products]
