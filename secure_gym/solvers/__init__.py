"""Numerical solvers. None is trusted: whatever they propose is checked before it is used."""
