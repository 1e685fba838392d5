"""Sets of grid cells (Lemmas 24 to 28)."""
