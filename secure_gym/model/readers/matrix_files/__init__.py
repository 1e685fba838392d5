"""Linear plants from the variables of MATLAB, Octave and NumPy files."""

from .readers import SUFFIXES, is_octave_text, read_variables
from .selection import describe_linear

__all__ = ["SUFFIXES", "describe_linear", "is_octave_text", "read_variables"]
