"""The offline check of unions. Trusted."""
