"""Expressions, and their evaluation at points, in batches and over boxes."""
