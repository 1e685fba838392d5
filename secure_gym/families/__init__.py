"""One folder for each family of sets. In each, `check` and `accept` are trusted, and `search` and `choose` are not."""
