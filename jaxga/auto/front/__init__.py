"""`Auto` for several objectives."""
