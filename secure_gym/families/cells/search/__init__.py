"""The search for grid cells. It proposes, and the checker decides."""
