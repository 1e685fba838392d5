"""Compiled code: functions that Numba compiles, and machine code that is written out for a plant."""
