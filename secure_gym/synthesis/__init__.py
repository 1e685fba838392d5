"""Finding a set and an attack bound that a prover accepts."""

from .frontier import frontier
from .request import synthesize

__all__ = ["frontier", "synthesize"]
