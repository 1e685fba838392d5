"""Polytopes from which a linear feedback is safe for ever (Lemmas 15 to 23)."""
