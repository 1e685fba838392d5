"""The offline check of polytopes. Trusted."""
