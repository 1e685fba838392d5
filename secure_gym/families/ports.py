"""The families whose shields can be exported as C, by their filters."""

from ..proofs.claim import Filter
from .barriers import export as barriers
from .barriers.accept import RowFilter
from .polytopes import export as polytopes
from .polytopes.accept import PolytopeFilter
from .porting import Port

PORTS: dict[type[Filter], Port] = {
    RowFilter: Port(barriers.step, barriers.level),
    PolytopeFilter: Port(polytopes.step, polytopes.level),
}
BEST_PORTED = "polytope"  # the family that serves the most plants
