"""The default algorithm and its insides."""
