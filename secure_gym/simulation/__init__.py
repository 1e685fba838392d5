"""Batches of attacked, shielded episodes. Single and vector environments are both views of this."""

from .attacks import ATTACKS, Attack
from .simulator import Simulator

__all__ = ["ATTACKS", "Attack", "Simulator"]
