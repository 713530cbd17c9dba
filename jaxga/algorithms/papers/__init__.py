"""The algorithms of the five papers."""
