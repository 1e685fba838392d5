"""Trained models in either role, with the preprocessing that they were trained behind."""

from .policy import Policy, load_policy

__all__ = ["Policy", "load_policy"]
