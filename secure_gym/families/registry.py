"""The families of sets that the checker knows. Each is one module with one class of `Evidence`."""

from .single import SINGLE
from .unions.check.evidence import UnionEvidence

FAMILIES = SINGLE | {UnionEvidence.prover: UnionEvidence}
