"""The offline check of grid cells. Trusted."""
