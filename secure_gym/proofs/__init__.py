"""The code that must be right for a proof to be right. Nothing here searches."""
