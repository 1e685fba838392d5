"""The families whose sets are of one piece of evidence. A new one is listed here, and can then join unions too."""

from ..proofs.claim import Evidence
from .barriers.check.boxes import BarrierEvidence
from .barriers.check.ellipsoid import EllipsoidEvidence
from .cells.check.evidence import CellEvidence
from .polytopes.check.evidence import PolytopeEvidence
from .tubes.check.evidence import TubeEvidence

SINGLE: dict[str, type[Evidence]] = {
    family.prover: family
    for family in (BarrierEvidence, EllipsoidEvidence, PolytopeEvidence, CellEvidence, TubeEvidence)
}
