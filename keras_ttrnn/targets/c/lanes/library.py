"""What the steps of one pass share: products, their packed weights, and the sums of gradients."""

from collections.abc import Mapping

from keras_ttrnn.maths.graph.nodes import Function, Node, Outer, Product
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.lanes import tiles
from keras_ttrnn.targets.c.library import Library, Pointer


class LaneLibrary(Library):
    """Numbers are `lanes`, and the products are those of `products.h`.

    Attributes:
        packed_size: In floats. The other sizes are in vectors.
        packing: The statements that fill `packed` from `weights`.
        adding: The statements that add `sums` to `gradients`.
    """

    number = local = "lanes"

    def __init__(self, vectors: tiles.Vectors, weights: Mapping[Node, int]) -> None:
        super().__init__()
        self._vectors, self._weights = vectors, weights
        self.packed_size = self.sums_size = self.work_size = self._spare_size = 0
        self.packing: list[str] = []
        self.adding: list[str] = []
        self._packed: dict[tuple[Node, tiles.Shape, bool], str] = {}

    @property
    def scratch_size(self) -> int:
        return self.work_size + self._spare_size

    def work(self, size: int) -> list[str]:
        self.work_size = max(self.work_size, size)
        return []

    def shared(self, value: str) -> str:
        return f"splat({value})"

    def function(self, function: Function) -> str:
        return f"{function.name.lower()}_of"

    def product(self, node: Node, pointer: Pointer) -> str:
        if isinstance(node, Outer):
            shape, is_exchanged = tiles.of_outer(node, self._vectors)
            operands = map(pointer, node.args[:: -1 if is_exchanged else 1])
            return self._call("outer", shape, "lanes", pointer(node), *operands)
        assert isinstance(node, Product)
        (x, matrix), shape = node.args, tiles.of_product(node, self._vectors)
        if (key := (matrix, shape, node.is_transposed)) not in self._packed:
            self._packed[key] = f"packed + {self.packed_size}"
            self.packed_size += shape.padded_rows * shape.depth
            strides = f"{shape.depth}, 1" if node.is_transposed else f"1, {shape.rows}"
            source = f"weights[{self._weights[matrix]}].data"
            self.packing.append(f"pack({shape}, {self._packed[key]}, {source}, {strides});")
        return self._call("product", shape, "float", pointer(node), self._packed[key], pointer(x))

    def sum_of(self, weight: Node, term: Node) -> str:
        """Return the array in which to add up a term of a weight's gradient."""
        sums, gradient = f"sums + {self.sums_size}", f"gradients[{self._weights[weight]}].data"
        if isinstance(term, Outer):
            shape, is_exchanged = tiles.of_outer(term, self._vectors)
            strides = f"1, {shape.rows}" if is_exchanged else f"{shape.depth}, 1"
            self.adding.append(f"unpack({shape}, {gradient}, {strides}, {sums});")
            self.sums_size += shape.padded_rows * shape.padded_depth(self._vectors.lanes)
        else:
            each = f"EACH(i, {term.size}) EACH(l, LANES)"
            self.adding.append(f"{each} {gradient}[i] += LANE(({sums})[i], l);")
            self.sums_size += term.size
        return sums

    def shared_parts(self) -> list[str]:
        return [*self._constants, *self._products]

    def _call(self, kind: str, shape: tiles.Shape, second: str, *operands: str) -> str:
        """Each shape is compiled once, in a function of its own."""
        self._spare_size = max(self._spare_size, shape.spare(self._vectors.lanes))
        if (key := (kind, shape)) not in self._names:
            name = self.name(key, f"{kind}_{shape.rows}x{shape.depth}")
            head = f"static __attribute__((noinline)) void {name}"
            head += f"(lanes *y, const {second} *a, const lanes *b, lanes *spare)"
            self._products.append(syntax.function(head, [f"{kind}({shape}, y, a, b, spare);"]))
        return f"{self._names[key]}({', '.join(operands)}, work + SPARE);"
