"""What a plant's equations and limits tell of its obstacles. This serves tasks and pictures, and is no proof."""

from collections.abc import Iterable

from ..algebra import expr as e
from ..algebra.expr import Expr
from .plant import Plant


def passive_states(plant: Plant) -> list[int]:
    """The states that nothing but the disturbance can move, such as the position of a person or of a crate."""
    unchanged = e.variables(plant.n) if plant.discrete else [e.ZERO] * plant.n
    return [j for j, (row, same) in enumerate(zip(plant.uncertain.written, unchanged)) if row is same]


def limits_on(plant: Plant, states: Iterable[int]) -> list[Expr]:
    """The limits that involve these states, without the parts of an `or` or an `and` that involve none of them.

    So "far from the person, or stopped" is, as a limit on position, "far from the person".
    """
    mask = sum(1 << int(j) for j in states)
    return [_part(surface, mask) for surface in plant.safe_set.surfaces if surface.uses & mask]


def _part(root: Expr, mask: int) -> Expr:
    """`and` is stored as a maximum, and `or` as a negated one."""
    if root.op == e.NEG:
        return -_part(root.args[0], mask)
    if root.op == e.MAX:
        return e.maximum(*(_part(term, mask) for term in root.args if term.uses & mask))
    return root
