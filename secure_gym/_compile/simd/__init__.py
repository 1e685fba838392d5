"""Machine code that does the same arithmetic on every row of a batch, several rows to an instruction.

A `Routine` is written as a Python function of one row. That function runs once, on symbols, and what it did to them is
compiled by LLVM. So its `if` and `for` choose the code, from the plant and the options, and `select` chooses between
numbers. Each operation rounds once, as IEEE 754 says, in the order written: none is fused or rearranged.
"""

from .control import only_if, repeat
from .routine import Routine, SingleRow
from .rows import Row
from .values import Number, Value, clip, larger, select, smaller

__all__ = ["Number", "Routine", "Row", "SingleRow", "Value", "clip", "larger", "only_if", "repeat", "select", "smaller"]
