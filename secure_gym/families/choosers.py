"""The chooser that serves each family's filter. A new family is listed here, and in `single`."""

from collections.abc import Callable
from typing import Any

from ..proofs.claim import Filter
from .barriers.accept import RowFilter
from .barriers.choose import RowChooser
from .cells.accept import CellFilter
from .cells.choose import CellChooser
from .choice import COMPILED, Chooser
from .polytopes.accept import PolytopeFilter
from .polytopes.choose import PolytopeChooser
from .tubes.accept import TubeFilter
from .tubes.choose import TubeChooser
from .unions.accept import UnionFilter
from .unions.choose import UnionChooser

CHOOSERS: dict[type[Filter], Callable[[Any, str], Chooser]] = {
    RowFilter: RowChooser,
    PolytopeFilter: PolytopeChooser,
    CellFilter: CellChooser,
    TubeFilter: TubeChooser,
    UnionFilter: lambda test, _: UnionChooser(test, [chooser_for(member.filter) for member in test.members]),
}


def chooser_for(test: Filter, solver: str = COMPILED) -> Chooser:
    """`solver` is "compiled", or a qpsolvers back end for a test that has rows."""
    if solver != COMPILED:
        from ..solvers.back_ends import check_solver

        check_solver(solver)
    return CHOOSERS[type(test)](test, solver)
