"""The proof of a tube, and of the sets in which it may end. Trusted."""
