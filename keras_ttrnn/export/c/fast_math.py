"""Keep `-Ofast` and `-ffast-math` from the programs that they would make wrong."""

import re
from collections.abc import Iterable

from keras_ttrnn.maths.graph.nodes import Function, Mean, Node, Pointwise
from keras_ttrnn.maths.graph.schedule import Graph

_GUARD = """\
/* This model needs NaN and exact rounding, which -Ofast and -ffast-math give up. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) \\
    || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-fast-math")
#else
#error "This model would give wrong answers. Build this file without -Ofast and -ffast-math."
#endif
#endif"""


def guard(graph: Graph, functions: Iterable[str]) -> str:
    """Return the lines that must start a source file in floats, or "" if it needs none."""
    has_nan = any(re.search(r"\bNAN\b", function) for function in functions)
    return _GUARD if has_nan or any(map(_needs_exact_floats, graph.nodes)) else ""


def _needs_exact_floats(node: Node) -> bool:
    if isinstance(node, Pointwise):
        tests_for_nan = node.function is Function.IF_EQUAL and node.args[0] is node.args[1]
        return tests_for_nan or node.is_rounded
    return isinstance(node, Mean)  # It makes up for rounding with a term that algebra cancels.
