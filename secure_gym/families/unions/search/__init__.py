"""The search for unions. It proposes, and the checker decides."""
