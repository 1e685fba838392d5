"""Unions of proved sets (Lemma 29)."""
