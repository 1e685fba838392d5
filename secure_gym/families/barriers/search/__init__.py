"""The search for barrier functions. It proposes, and the checker decides."""
