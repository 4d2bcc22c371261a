"""The parts of a C file that its functions share: constants, helpers and matrix products."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from keras_ttrnn.maths.graph.nodes import Constant, Function, Matrix, Node, Product, Type
from keras_ttrnn.targets.c import fixed, kernels, syntax

_PER_LINE = {1: 16, 2: 12, 4: 6, 8: 4}  # By the bytes of a number.

# Any other function is a helper of its own name.
_FUNCTIONS = {Function.ABS: "fabsf", Function.SQRT: "sqrtf", Function.EXP: "expf"}
_FUNCTIONS |= {Function.LOG: "logf", Function.ERF: "erff", Function.SIN: "sinf"}
_FUNCTIONS |= {Function.TANH: "fast_tanh", Function.FROM_ID: "(float)"}

Pointer = Callable[[Node], str]  # To a node's first number.


class Library:
    """Collects what the functions ask for, and gives each thing a name.

    This one is for portable C in floats, which takes one sequence and holds its own weights.

    Attributes:
        number: The type of a stored number, and `local` that of one within a loop.
        grain: A value in scratch memory starts on a multiple of so many numbers.
        gap: What a frame holds where it has no value, and `is_gap` the test for that.
    """

    number = local = "float"
    number_bytes, grain = 4, 8
    gap, is_gap = "NAN", "isnan({})"
    includes: tuple[str, ...] = ("math.h", "string.h")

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

    def array(self, stem: str, values: Any, is_named: bool = False) -> str:
        """Return the name of a constant array. Equal ones are stored once, unless `is_named`."""
        key = stem if is_named else (values.dtype.name, values.tobytes())
        if key not in self._names:
            words, count = syntax.literals(values), _PER_LINE[values.itemsize]
            rows = (", ".join(words[i : i + count]) for i in range(0, len(words), count))
            head = f"static const {syntax.type_of(values)} {self.name(key, stem)}[{values.size}]"
            is_aligned = self.grain > 1 and values.nbytes >= kernels.ALIGNED_BYTES
            head += " ALIGNED" * is_aligned
            self._constants.append(f"{head} = {{\n    " + ",\n    ".join(rows) + "\n};")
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

    def type_of(self, node: Node) -> str:
        return "int32_t" if node.type is Type.ID else self.number

    def bytes_of(self, *nodes: Node) -> int:
        return self.number_bytes * sum(node.size for node in nodes)

    def member(self, node: Node) -> str:
        """Return the member of a struct that holds a node."""
        return f"{self.type_of(node)} {self.name_of(node)}[{node.size}];"

    def work(self, size: int) -> list[str]:
        """Return the lines that give a step its array `work`."""
        return [f"float work[{size}] ALIGNED;"] if size else []

    def shared(self, value: str) -> str:
        """Return a `number`, given a float that is the same for all sequences."""
        return value

    def stored(self, node: Node, value: str) -> str:
        """Return a `local` as what is stored for a node."""
        return value

    def copy(self, target: str, source: str, node: Node) -> str:
        return f"memcpy({target}, {source}, {node.size} * sizeof({self.type_of(node)}));"

    def clear(self, pointer: str) -> str:
        return f"memset({pointer}, 0, sizeof *{pointer});"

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
        """Return what goes before `users`."""
        helpers = fixed.paragraphs(__package__, "helpers/floats.h", "\n".join(users))
        macros = [kernels.PREAMBLE, *([kernels.WIDEN] if self._is_int8 else [])]
        return [*macros, *self._constants, *helpers, *self._products]
