"""The families that synthesis knows."""

from ..families.barriers.search.braking import Braking
from ..families.barriers.search.ellipsoids import Ellipsoids
from ..families.barriers.search.given import GivenBarrier, WholeSafeSet
from ..families.barriers.search.quadrics import Cuts, Polynomials
from ..families.cells.search.refinement import GridCells
from ..families.polytopes.search.strategy import Polytopes
from ..families.strategy import Strategy
from ..families.tubes.search.strategy import Tubes
from ..families.unions.search.pieces import Unions

# They are tried in this order, the quick and sure ones first. Options without a name ask for the last that takes them.
STRATEGIES: dict[str, type[Strategy]] = {
    strategy.name: strategy
    for strategy in (
        GivenBarrier,
        WholeSafeSet,
        Polytopes,
        Braking,
        GridCells,
        Tubes,
        Unions,
        Polynomials,
        Cuts,
        Ellipsoids,
    )
}
