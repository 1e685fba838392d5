"""Floating-point search for sets, gains and counterexamples. It proposes; `proofs` decides."""
