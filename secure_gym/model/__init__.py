"""Plants: their description, checks, geometry and integration."""
