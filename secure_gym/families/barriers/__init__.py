"""Sets given by barrier functions: ellipsoids, cuts, polynomials and braking sets (Lemmas 1 to 13)."""
