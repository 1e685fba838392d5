"""Choosing what a description leaves open. No proof relies on how it is chosen."""
