"""The offline check of barrier functions. Trusted."""
