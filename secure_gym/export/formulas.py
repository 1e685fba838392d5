"""Expression graphs as C functions. Each operation rounds as it does on a tape, so Lemma 5 bounds the result."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compile.jit import shared
from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr
from .program import Body, Program
from .syntax import Scalar, View, scalar
from .translator import call

FEWEST_TABLED = 5  # weights. A shorter sum is easier to read where it stands
_LONGEST_NESTED = 90  # characters, beyond which a part gets a name

Terms = list[tuple[float, Expr]]


@shared
def weighted_sum(weights: Array, places: Array, terms: Array, first: int, count: int) -> float:
    """One row of a sparse matrix, times the terms."""
    total = weights[first] * terms[places[first]]
    for k in range(first + 1, first + count):
        total += weights[k] * terms[places[k]]
    return total


def _as_sum(node: Expr, readers: Counter[Expr]) -> Terms:
    """The weights and terms, if the node is a long sum of multiples that is taken from left to right."""

    def term(sign: float, part: Expr) -> tuple[float, Expr]:
        is_multiple = part.op == e.MUL and part.uses and not part.args[0].uses
        return (sign * part.args[0].number, part.args[1]) if is_multiple else (sign, part)

    terms: Terms = []
    while node.op in (e.ADD, e.SUB) and node.uses and (not terms or readers[node] == 1):
        terms.append(term(1.0 if node.op == e.ADD else -1.0, node.args[1]))
        node = node.args[0]
    terms.append(term(1.0, node))
    return terms[::-1] if sum(abs(weight) != 1 for weight, _ in terms) >= FEWEST_TABLED else []


def formula(program: Program, name: str, about: str, roots: Sequence[Expr]) -> str:
    """Define `void name(const double x[], double y[])`, which sets y[k] to root k, and return its name."""
    nodes = e.walk(roots)
    in_the_graph = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    readers = Counter(roots)
    sums: dict[Expr, Terms] = {}
    for node in reversed(nodes):
        if readers[node] and node.uses:
            if terms := _as_sum(node, in_the_graph):
                sums[node] = terms
            readers.update([part for _, part in terms] or node.args)

    entries = [term for node in nodes for term in sums.get(node, ())]
    tabled = {part for _, part in entries}
    places = {node: place for place, node in enumerate(node for node in nodes if node in tabled)}
    weights = program.table(f"{name}_weights", np.array([weight for weight, _ in entries]))
    columns = program.table(f"{name}_places", np.array([places[part] for _, part in entries], int))
    stored = View.of("terms", len(places))
    body = Body()
    values: dict[Expr, Any] = {}
    first = 0
    with body.block() as lines:
        if places:
            body.write(f"{stored.declared('terms')};")
        for node in filter(readers.get, nodes):
            if not node.uses:
                value = scalar(node.number)
            elif node.op == e.VAR:
                value = Scalar(f"x[{int(node.value)}]", float)
            elif node in sums:
                value = call(program, weighted_sum, weights, columns, stored, first, len(sums[node]))
                first += len(sums[node])
            else:
                value = call(program, e.OPERATIONS[node.op].evaluate, *(values[arg] for arg in node.args))
            if node in places:
                body.write(f"{stored[places[node]].text} = {value.text};")
                value = stored[places[node]]
            elif node.uses and node.args and (readers[node] > 1 or len(value.text) > _LONGEST_NESTED):
                value = body.declare(f"t{len(body.lines)}", value)
            values[node] = value
        body.lines += [f"y[{k}] = {values[root].text};" for k, root in enumerate(roots)]
        if not any("x[" in line for line in body.lines):
            body.write("(void)x;")
    return program.function(name, about, "void", ["const double x[]", "double y[]"], "\n".join(lines))
