"""The search for tubes. It proposes, and the checker decides."""
