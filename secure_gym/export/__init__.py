"""The certified shield as plain C, and that C, once built, as a shield."""

from .compiled import CompiledShield
from .entry import export_c

__all__ = ["CompiledShield", "export_c"]
