"""Finding a set and an attack bound that a prover accepts."""

from .request import synthesize

__all__ = ["synthesize"]
