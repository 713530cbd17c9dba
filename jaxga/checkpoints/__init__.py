"""Saving a search, telling whether a file belongs to it, and taking it up again."""
