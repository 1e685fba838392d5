"""The search for polytopes: backup laws tuned for a fixed schedule of bounds, of which each request takes the best."""
