"""The search for polytopes: laws tuned on a fixed ladder of bounds, of which each request takes the best."""

from .ladder import Ladder, propose

__all__ = ["Ladder", "propose"]
