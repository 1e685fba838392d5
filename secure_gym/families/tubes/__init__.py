"""Tubes about a backup trajectory, proved at every step (Lemmas 31 to 37)."""
