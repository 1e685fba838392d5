"""Plant descriptions from files, matrices and other libraries."""
